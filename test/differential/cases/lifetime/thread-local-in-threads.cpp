// Each thread's copy is destroyed as that thread ends.
#include <atomic>
#include <thread>
#include <vector>

static std::atomic<long> destroyed;

struct Tally {
  std::vector<int> items;
  ~Tally() {
    destroyed += items.size();
  }
};

static void work(int count) {
  thread_local Tally tally;
  tally.items.resize(count);
}

extern "C" long run() {
  std::thread first(work, 3);
  std::thread second(work, 40);
  first.join();
  second.join();
  return destroyed;
}
