"""The measurement path over HTTP, beside its peers."""
