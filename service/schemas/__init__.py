"""The requests and documents of the HTTP interface."""
