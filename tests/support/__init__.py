"""What the tests share: mail, a gateway in this process, local DNS and running sandboxes."""
