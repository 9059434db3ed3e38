/* Fails a call for a file, a descriptor, a mapping, a socket or a thread, as libc would. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include "sweep-helper.h"

typedef uintptr_t GenericFunction(uintptr_t, uintptr_t, uintptr_t, uintptr_t, uintptr_t, uintptr_t);

typedef struct {
  const WatchImportsRequestItem *import;
  GenericFunction *real;
  uintptr_t *arguments;
} IoCall;

static bool has_trait(IoCall call, unsigned traits) { return call.import->traits & traits; }

static FILE *get_call_stream(IoCall call) { return (FILE *)call.arguments[call.import->subject]; }

/* Returns -1 for a memory stream or an invalid stream pointer. */
static int get_call_descriptor(IoCall call) {
  if (!has_trait(call, TRAIT_ON_STREAM)) return (int)call.arguments[call.import->subject];
  return host->is_valid(get_call_stream(call), sizeof(FILE)) ? get_call_stream(call)->_fileno : -1;
}

static const struct iovec *get_call_iovecs(IoCall call) { return (const struct iovec *)call.arguments[1]; }

/* Returns how many bytes, or stream items, `call` requests to transfer, or 0 if that is unknown. */
static size_t get_transfer_size(IoCall call) {
  if (!call.import->amount) return 0;
  if (!has_trait(call, TRAIT_IS_VECTORED)) return call.arguments[call.import->amount];
  int count = (int)call.arguments[call.import->amount];
  if (count <= 0 || count > IOV_MAX || !host->is_valid(get_call_iovecs(call), (size_t)count * sizeof(struct iovec)))
    return 0;
  size_t total = 0;
  for (int i = 0; i < count; i++) total += get_call_iovecs(call)[i].iov_len;
  return total;
}

static bool has_message_boundaries(int socket) {
  int type = SOCK_STREAM;
  getsockopt(socket, SOL_SOCKET, SO_TYPE, &type, &(socklen_t){sizeof type});
  return type != SOCK_STREAM;
}

static bool can_be_short(IoCall call, int descriptor, mode_t mode) {
  size_t amount = get_transfer_size(call);
  if (amount < 2) return false;
  if (S_ISSOCK(mode)) return !has_message_boundaries(descriptor);
  /* A write to a pipe of at most PIPE_BUF bytes is atomic. */
  if (S_ISFIFO(mode) && has_trait(call, TRAIT_WRITES) && !has_trait(call, TRAIT_ON_STREAM) && amount <= PIPE_BUF)
    return false;
  return !(fcntl(descriptor, F_GETFL) & O_DIRECT);
}

static uint8_t get_transfer_error(IoCall call, mode_t mode) {
  if (S_ISSOCK(mode)) return ECONNRESET;
  if (has_trait(call, TRAIT_READS)) return EIO;
  return S_ISFIFO(mode) ? EPIPE : ENOSPC;
}

/* Returns false for a call that gets no injected fault, such as one that must fail with EBADF. */
static bool find_failure_modes(IoCall call, FailureModes *modes) {
  *modes = (FailureModes){(uint8_t)call.import->function, (uint8_t)call.import->error, 0};
  if (has_trait(call, TRAIT_CAN_BE_INTERRUPTED)) modes->mode_flags |= WAY_INTERRUPTED;
  if (has_trait(call, TRAIT_IS_FCNTL))
    return (int)call.arguments[1] == F_DUPFD || (int)call.arguments[1] == F_DUPFD_CLOEXEC;
  if (!has_trait(call, TRAIT_ON_STREAM | TRAIT_READS | TRAIT_WRITES | TRAIT_CLOSES)) return true;
  int descriptor = get_call_descriptor(call);
  struct stat status;
  if (descriptor < 0 || fstat(descriptor, &status)) return false;
  /* Anonymous inodes such as an eventfd have no file type. They transfer whole values, and can only be interrupted. */
  if (!has_trait(call, TRAIT_READS | TRAIT_WRITES) || !(status.st_mode & S_IFMT)) return true;
  modes->error = get_transfer_error(call, status.st_mode);
  if (can_be_short(call, descriptor, status.st_mode)) modes->mode_flags |= WAY_SHORT;
  return true;
}

static uintptr_t call_real(IoCall call) {
  const uintptr_t *values = call.arguments;
  return call.real(values[0], values[1], values[2], values[3], values[4], values[5]);
}

static void set_error(IoCall call, int error) {
  if (has_trait(call, TRAIT_ON_STREAM) && has_trait(call, TRAIT_READS | TRAIT_WRITES))
    get_call_stream(call)->_flags |= _IO_ERR_SEEN;
  errno = error;
}

/* Transfers one byte, or one stream item. A stream's transfer is short only on an error, so that sets `error`. */
static uintptr_t inject_short_transfer(IoCall call, int error) {
  uintptr_t arguments[6];
  __builtin_memcpy(arguments, call.arguments, sizeof arguments);
  struct iovec first_byte = {NULL, 1};
  if (has_trait(call, TRAIT_IS_VECTORED)) {
    const struct iovec *vector = get_call_iovecs(call);
    while (!vector->iov_len) vector++;
    first_byte.iov_base = vector->iov_base;
    arguments[1] = (uintptr_t)&first_byte;
  }
  arguments[call.import->amount] = 1;
  uintptr_t transferred_count = call_real((IoCall){call.import, call.real, arguments});
  if (has_trait(call, TRAIT_ON_STREAM)) set_error(call, error);
  return transferred_count;
}

static uintptr_t inject_io_error(IoCall call, int error) {
  /* Linux releases the descriptor even when close reports an error. */
  if (has_trait(call, TRAIT_CLOSES)) call_real(call);
  if (has_trait(call, TRAIT_GIVES_ERROR)) return (uintptr_t)error;
  set_error(call, error);
  return has_trait(call, TRAIT_GIVES_ZERO) ? 0 : (uintptr_t)-1;
}

/* Logs the stack under the descriptor numbers that the call is about to get, which are the lowest free ones. */
static void log_descriptor_stacks(int count) {
  for (int descriptor = 0; count; descriptor++) {
    if (fcntl(descriptor, F_GETFD) >= 0) continue;
    char label[32];
    snprintf(label, sizeof label, "opened-%d", descriptor);
    host->note(label);
    count--;
  }
}

void *handle_io_call(const Thunk *thunk, Registers *registers) {
  /* A child of vfork would count its calls in its parent's memory. */
  if (!*host->library_running || !host->is_host()) return thunk->real;
  IoCall call = {&thunk->import, (GenericFunction *)(uintptr_t)thunk->real, registers->arguments};
  int error = errno;
  FailureModes modes;
  /* An invalid argument must be reported in the real function, not here. */
  host->mute(true);
  bool is_counted = find_failure_modes(call, &modes);
  host->mute(false);
  Fault fault = is_counted ? select_fault(modes) : (Fault){0};
  bool should_proceed = fault.is_short ? !(modes.mode_flags & WAY_SHORT) : !fault.error;
  if (should_proceed && is_counted && has_trait(call, TRAIT_OPENS | TRAIT_OPENS_TWO) &&
      !host->checker_follows_descriptors)
    log_descriptor_stacks(has_trait(call, TRAIT_OPENS_TWO) ? 2 : 1);
  errno = error;
  if (should_proceed) return thunk->real;
  return return_from_thunk(
      registers, fault.is_short ? inject_short_transfer(call, modes.error) : inject_io_error(call, fault.error));
}
