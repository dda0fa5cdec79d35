"""For `mailtoll explain`: what happened to a mail, and what would."""
