"""The results of Jules, Michel, Douin and Lechenault, computed anew."""
