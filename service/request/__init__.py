"""From what a user sent to one canonical request, and to the objects that the physics takes."""
