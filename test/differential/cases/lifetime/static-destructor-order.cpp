// Thread-locals go first, and then statics in the reverse order of their making.
#include "../trace.h"

struct Noisy {
  const char *name;
  ~Noisy() {
    trace(name);
  }
};

static Noisy global{"global"};

extern "C" long run() {
  static Noisy local{"local"};
  thread_local Noisy perThread{"thread_local"};
  return 1;
}
