"""The HTTP application: its guards, its routes and what they share while it runs."""
