"""Read-only HTTP: metrics, status, health and the page."""
