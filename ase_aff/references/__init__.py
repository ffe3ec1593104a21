"""The methods that give labels, and the processes that run them."""
