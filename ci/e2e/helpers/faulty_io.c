// Preloaded into a server to make its host misbehave. FAULTY_IO names a folder, and each file there is a fault:
//   no-uring    the kernel denies io_uring, so all I/O comes through here (read at start)
//   no-direct   O_DIRECT is refused
//   choppy      transfers are cut short, and every other call is interrupted
//   bad-read    reads fail with EIO
//   bad-write   writes fail with EIO
//   bad-sync    syncs and durable writes fail with EIO
//   hung-read   reads wait until the file is removed
//   hung-write  writes wait until the file is removed
//   fast-clock  the time of day is an hour ahead
//   slow-read   each read takes a millisecond longer
//   slow-write  each write takes 50 ms longer
// With FAULTY_IO_KILL=N, the process is killed just before its Nth write or sync.
// With FAULTY_IO_SECTOR=OFFSET, reads of that byte fail while the file bad-sector exists. Writing it removes the file.
// With FAULTY_IO_READ=N, the Nth read and the five after it fail.
// With FAULTY_IO_ONLY=PATH, writes and syncs of other files meet no fault.
#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64  // As in the server, since it changes the names of the symbols.
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#define REAL(function) ((__typeof__(&function))dlsym(RTLD_NEXT, #function))

enum { kShortBytes = 3 * 4096, kBurstReads = 6 };

static const char* path_of(const char* fault) {
  static _Thread_local char path[PATH_MAX];
  snprintf(path, sizeof path, "%s/%s", getenv("FAULTY_IO"), fault);
  return path;
}

// A fault that is asked about leaves a mark, so that a test can tell that it struck.
static bool has(const char* fault) { return truncate(path_of(fault), 1) == 0; }

static int fail(int code) {
  errno = code;
  return -1;
}

static void wait_while(const char* fault) {
  while (has(fault)) usleep(10 * 1000);
}

static bool is_spared(int descriptor) {
  const char* only = getenv("FAULTY_IO_ONLY");
  struct stat chosen;
  struct stat found;
  return only != NULL && (stat(only, &chosen) != 0 || fstat(descriptor, &found) != 0 || chosen.st_ino != found.st_ino ||
                          chosen.st_dev != found.st_dev);
}

static void count_change(void) {
  static atomic_int changes;
  const char* fatal = getenv("FAULTY_IO_KILL");
  if (fatal != NULL && ++changes >= atoi(fatal)) kill(getpid(), SIGKILL);
}

static bool covers_bad_sector(const struct iovec* vector, int count, off_t offset) {
  const char* sector = getenv("FAULTY_IO_SECTOR");
  off_t end = offset;
  for (int i = 0; i < count; ++i) end += (off_t)vector[i].iov_len;
  return sector != NULL && offset <= atoll(sector) && atoll(sector) < end && has("bad-sector");
}

static bool in_failing_burst(void) {
  static atomic_int reads;
  const char* first = getenv("FAULTY_IO_READ");
  const int read = ++reads;
  return first != NULL && read >= atoi(first) && read < atoi(first) + kBurstReads;
}

static bool interrupted(void) {
  static _Thread_local unsigned calls;
  return has("choppy") && ++calls % 2 != 0;
}

static const struct iovec* shortened(const struct iovec* vector, int* count, struct iovec* room) {
  if (!has("choppy")) return vector;
  *room = (struct iovec){vector->iov_base, vector->iov_len < kShortBytes ? vector->iov_len : kShortBytes};
  *count = 1;
  return room;
}

__attribute__((constructor)) static void deny_io_uring(void) {
  if (!has("no-uring")) return;
  struct sock_filter rules[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_io_uring_setup, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  };
  const struct sock_fprog program = {sizeof rules / sizeof *rules, rules};
  if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) != 0) abort();
}

int fcntl(int descriptor, int command, ...) {
  va_list rest;
  va_start(rest, command);
  const long argument = va_arg(rest, long);
  va_end(rest);
  if (command == F_SETFL && (argument & O_DIRECT) != 0 && has("no-direct")) return fail(EINVAL);
  return REAL(fcntl)(descriptor, command, argument);
}

int clock_gettime(clockid_t clock, struct timespec* time) {
  const int result = REAL(clock_gettime)(clock, time);
  if (result == 0 && clock == CLOCK_REALTIME && has("fast-clock")) time->tv_sec += 3600;
  return result;
}

ssize_t pread(int descriptor, void* buffer, size_t bytes, off_t offset) {
  wait_while("hung-read");
  return REAL(pread)(descriptor, buffer, bytes, offset);
}

ssize_t preadv(int descriptor, const struct iovec* vector, int count, off_t offset) {
  wait_while("hung-read");
  if (has("slow-read")) usleep(1000);
  if (has("bad-read") || covers_bad_sector(vector, count, offset) || in_failing_burst()) return fail(EIO);
  if (interrupted()) return fail(EINTR);
  struct iovec room;
  vector = shortened(vector, &count, &room);
  return REAL(preadv)(descriptor, vector, count, offset);
}

ssize_t pwritev2(int descriptor, const struct iovec* vector, int count, off_t offset, int flags) {
  if (is_spared(descriptor)) return REAL(pwritev2)(descriptor, vector, count, offset, flags);
  count_change();
  wait_while("hung-write");
  if (has("slow-write")) usleep(50 * 1000);
  if (has("bad-write") || ((flags & RWF_DSYNC) != 0 && has("bad-sync"))) return fail(EIO);
  if (interrupted()) return fail(EINTR);
  if (covers_bad_sector(vector, count, offset)) unlink(path_of("bad-sector"));
  struct iovec room;
  vector = shortened(vector, &count, &room);
  return REAL(pwritev2)(descriptor, vector, count, offset, flags);
}

int fdatasync(int descriptor) {
  if (is_spared(descriptor)) return REAL(fdatasync)(descriptor);
  count_change();
  if (has("bad-sync")) return fail(EIO);
  return interrupted() ? fail(EINTR) : REAL(fdatasync)(descriptor);
}

int fallocate(int descriptor, int mode, off_t offset, off_t bytes) {
  return interrupted() ? fail(EINTR) : REAL(fallocate)(descriptor, mode, offset, bytes);
}
