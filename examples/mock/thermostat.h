/** The hardware's part. Returns 0, or -1 if the sensor does not answer. */
int sensor_read(const char *name, double *celsius);

/** Returns 1 if the room is colder than the target, 0 if not, and -1 if that cannot be told. */
int should_heat(const char *room, double target);
