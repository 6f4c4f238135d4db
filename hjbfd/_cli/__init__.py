"""The hjbfd command."""
