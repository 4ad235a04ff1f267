"""What happens at one parameter point, in pure JAX: stepping, tangents, observers and labels."""
