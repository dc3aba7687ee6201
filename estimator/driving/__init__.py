"""A robot that steers on its own Doppler readings. Points in the plane are complex numbers here."""
