"""The command line and what it runs. Nothing here is public but the command itself."""
