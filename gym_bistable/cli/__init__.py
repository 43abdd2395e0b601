"""Arguments in, text out. Each command imports what it needs only when it runs."""
