"""How `auto` does under constraints."""
