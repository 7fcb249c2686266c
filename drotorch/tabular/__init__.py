"""From a user's file to features and targets. This package serves the command line and is not public."""
