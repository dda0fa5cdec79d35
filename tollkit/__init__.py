"""What the gateway and the recipient's daemon both stand on. It knows neither of them."""
