"""From admitted mail to the network: the pipe command, the signer and the routes."""
