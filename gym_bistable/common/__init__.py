"""What every layer uses: the error, progress, compiling and threads."""
