"""The gateway: decides on mail, holds it, and takes payment."""
