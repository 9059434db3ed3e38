/* The later spelling of this header. */
#include "sclib.h"
