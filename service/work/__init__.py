"""What the workers compute, and the documents that they write. Nothing here touches the store."""
