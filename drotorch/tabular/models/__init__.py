"""The models that the command line trains, each with its preprocessing, and their saved format."""
