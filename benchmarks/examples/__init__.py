"""The examples of configs/ in the real daemon, against plain ARS and OpenAI-ES."""
