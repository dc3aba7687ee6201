"""Messages, the bus that carries them, the actor runtime and the recording."""
