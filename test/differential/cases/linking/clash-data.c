// cflags: -fno-builtin
// glibc has variables called timezone and daylight, and a function called index.
long timezone = 3600;
int daylight = 7;
int index = 5;

long run(void) {
  index++;
  return timezone + daylight * 10 + index;
}
