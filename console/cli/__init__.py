"""The command line. Modules here import the engine inside functions, to keep `--help` quick."""
