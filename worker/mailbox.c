#include "mailbox.h"

#include <stdatomic.h>
#include <sys/mman.h>
#include <unistd.h>

#include "protocol.h"

enum { SLOT_EMPTY, SLOT_USE_PIPE, SLOT_FULL };
enum { SLOT_WORDS = 31, MAX_BACKOFF = 255, LONG_SPIN_FACTOR = 10 };
/* About a fifth of a millisecond. */
#ifdef MEMVET_ASAN
enum { SPIN_ITERATIONS = 300000 };
#else
enum { SPIN_ITERATIONS = 20000 };
#endif

typedef struct {
  _Atomic uint32_t state;
  uint32_t size;
  uint64_t words[SLOT_WORDS];
} MailboxSlot;

static struct {
  MailboxSlot request, reply;
  /* Node sets this flag while each side has its own core, so that spinning delays no other process. */
  _Atomic uint32_t has_cores;
} *page;
static unsigned spin_backoff, spin_skips_remaining;

void mailbox_open(int descriptor) {
  if (page) munmap(page, sizeof *page);
  page = mmap(NULL, sizeof *page, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
  if (page == MAP_FAILED) host_fail("cannot map the mailbox page shared with Node");
  close(descriptor);
}

/* Sender and receiver race to choose between the slot and the pipe. Returns the slot's resulting state. */
static uint32_t set_state_if_empty(MailboxSlot *slot, uint32_t state) {
  uint32_t expected = SLOT_EMPTY;
  return atomic_compare_exchange_strong(&slot->state, &expected, state) ? state : expected;
}

void mailbox_select_pipe(void) { set_state_if_empty(&page->reply, SLOT_USE_PIPE); }

bool mailbox_send(void) {
  MailboxSlot *slot = &page->reply;
  if (outgoing.size > sizeof slot->words || slot->state != SLOT_EMPTY) {
    mailbox_select_pipe();
    return false;
  }
  for (size_t i = 0; i * 8 < outgoing.size; i++) __builtin_memcpy(&slot->words[i], outgoing.data + i * 8, 8);
  slot->size = (uint32_t)outgoing.size;
  if (set_state_if_empty(slot, SLOT_FULL) == SLOT_FULL) return true;
  for (size_t i = 0; i < SLOT_WORDS; i++) slot->words[i] = 0;
  return false;
}

/* On a busy machine spinning takes CPU time from Node, so each unsuccessful spin doubles the backoff. */
static void spin_while_empty(const MailboxSlot *slot) {
  bool has_cores = page->has_cores;
  if (spin_skips_remaining && !has_cores) {
    spin_skips_remaining--;
    return;
  }
  for (unsigned remaining = has_cores ? LONG_SPIN_FACTOR * SPIN_ITERATIONS : SPIN_ITERATIONS;
       remaining && slot->state == SLOT_EMPTY;)
    remaining--;
  spin_backoff = slot->state != SLOT_EMPTY ? 0 : spin_backoff < MAX_BACKOFF ? 2 * spin_backoff + 1 : spin_backoff;
  spin_skips_remaining = spin_backoff >> 1;
}

bool mailbox_receive(void) {
  MailboxSlot *slot = &page->request;
  spin_while_empty(slot);
  if (set_state_if_empty(slot, SLOT_USE_PIPE) != SLOT_FULL) return false;
  buffer_clear(&incoming);
  size_t size = slot->size <= sizeof slot->words ? slot->size : 0;
  uint8_t *to = buffer_append(&incoming, (size + 7) & ~(size_t)7);
  /* Zeroed, since an address left here would keep a lost block "reachable". */
  for (size_t i = 0; i * 8 < size; i++) {
    __builtin_memcpy(to + i * 8, &slot->words[i], 8);
    slot->words[i] = 0;
  }
  return true;
}

void mailbox_reset(void) { page->request.state = SLOT_EMPTY; }
