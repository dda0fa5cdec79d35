"""What Postfix talks to: the policy service, the milter, and their replies."""
