"""The mailtoll command."""
