"""The user's vectors and models, read from files and from memory."""
