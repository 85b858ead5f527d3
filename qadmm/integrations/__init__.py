"""Callbacks for trainers. Each module imports its own library, so this package imports none of them."""
