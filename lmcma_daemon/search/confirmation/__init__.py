"""The evaluations that earn a success, under either method. See docs/success.md."""
