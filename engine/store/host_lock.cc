#include "engine/store/host_lock.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/vfs.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/store/file_id.h"
#include "engine/store/layers.h"
#include "engine/store/users.h"

namespace logdisk {
namespace {

// QEMU says what it does to an image with read locks on bytes from 100, and what it forbids with bytes from 200.
constexpr uint64_t kQemuForbidsWriting = 201;
constexpr uint64_t kQemuBytesEnd = 256;

using ByteLock = struct flock;

ByteLock byte_lock(bool exclusive, uint64_t start, uint64_t end) {
  return {.l_type = static_cast<int16_t>(exclusive ? F_WRLCK : F_RDLCK),
          .l_whence = SEEK_SET,
          .l_start = static_cast<off_t>(start),
          .l_len = end == UINT64_MAX ? 0 : static_cast<off_t>(end - start)};
}

// The locks on a layer's bytes. They leave QEMU free to read what is only read here.
std::vector<ByteLock> byte_locks(const Layer& layer, bool exclusive) {
  if (layer.whole()) return {byte_lock(exclusive, exclusive ? 0 : kQemuForbidsWriting, layer.end)};
  return {byte_lock(exclusive, std::max(layer.start, kQemuBytesEnd), layer.end),
          byte_lock(false, kQemuForbidsWriting, kQemuForbidsWriting + 1)};
}

bool meets_a_lock(int descriptor, ByteLock lock) {
  return fcntl(descriptor, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

// Returns an invalid descriptor, with errno set, if the device is mounted or claimed, or cannot be opened.
Descriptor claim_device(const Layer& device) {
  return Descriptor(open(device.path.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
}

// Returns false if somebody else has claimed a device that lies under another.
bool claim_lower_device(Layer& device) {
  // The kernel itself weighs a partition's claim against its disk's.
  if (device.is_partitioned) return true;
  Descriptor claimed = claim_device(device);
  if (!claimed) return errno != EBUSY;
  if (device.whole()) device.descriptor = std::move(claimed);
  return true;
}

bool try_locking_layer(Layer& layer, bool exclusive, bool is_top) {
  if (!layer.descriptor) return !(layer.whole() && has_listed_lock(layer.id));
  if (layer.id.is_device() && !is_top && !claim_lower_device(layer)) return false;
  const int file = layer.descriptor.get();
  const std::vector<ByteLock> locks = byte_locks(layer, exclusive);
  // Look before calling flock(), which a network file system turns into a lock on the bytes.
  if (std::ranges::any_of(locks, [&](const ByteLock& lock) { return meets_a_lock(file, lock); })) return false;
  if (exclusive && meets_a_lock(file, byte_lock(true, 0, kQemuForbidsWriting))) return false;
  if (!layer.id.is_device() && flock(file, (exclusive && layer.whole() ? LOCK_EX : LOCK_SH) | LOCK_NB) != 0) {
    if (errno == EWOULDBLOCK) return false;
    // NFS says EBADF to an exclusive lock on a file that is open only for reading, as in a mere probe.
    if (is_top && errno != EBADF) throw system_error(errno, fmt::format("cannot lock '{}'", layer.path));
  }
  // Not every file system locks bytes, and a descriptor that cannot write gets only a read lock.
  for (ByteLock lock : locks) {
    if (fcntl(file, F_OFD_SETLK, &lock) == 0 || errno != EBADF) continue;
    lock.l_type = F_RDLCK;
    fcntl(file, F_OFD_SETLK, &lock);
  }
  return true;
}

// Who has mounted or claimed a device, or an empty string.
std::string describe_claimant(FileId device) {
  std::string user = describe_kernel_use(device);
  if (user.empty()) user = describe_processes(processes_using(device, Use::kOpen));
  for (const Layer& partition : partitions_of(device)) {
    if (user.empty()) user = describe_processes(processes_using(partition.id, Use::kOpen));
  }
  return user;
}

Error busy_error(const Layer& top, const Layer& used, const std::string& user, std::string_view remedy) {
  const std::string subject =
      &used == &top ? fmt::format("'{}'", top.path) : fmt::format("'{}' overlaps '{}', which", top.path, used.path);
  return {EBUSY, "{} is in use by {}; {}", subject, user.empty() ? "another process" : user, remedy};
}

Error claimed_error(const Layer& top, const Layer& used, const std::string& user) {
  return busy_error(top, used, user, "unmount it or stop its server first");
}

Error attached_error(const Layer& top, const Layer& loop) {
  const std::string user = describe_claimant(loop.id);
  return busy_error(top, top, fmt::format("the loop device {}{}{}", loop.path, user.empty() ? "" : ", for ", user),
                    "end its use, and detach it with `losetup --detach`");
}

void require_no_user_of(const Layer& top, const Layer& layer) {
  // Those who use other parts of a file have it open for writing too. A partition's user has only that open.
  if (!layer.whole() && !layer.is_partitioned) return;
  std::string user = layer.id.is_device() ? "" : describe_kernel_use(layer.id);
  if (user.empty()) user = describe_processes(processes_using(layer.id, Use::kContent));
  if (!user.empty()) throw busy_error(top, layer, user, "end that use first, or give another path");
}

}  // namespace

const Layer* try_locking(std::vector<Layer>& layers, bool exclusive) {
  for (Layer& layer : layers) {
    if (!try_locking_layer(layer, exclusive, &layer == &layers.front())) return &layer;
  }
  return nullptr;
}

void lock_layers(std::vector<Layer>& layers, bool exclusive) {
  const Layer* busy = try_locking(layers, exclusive);
  if (busy == nullptr) return;
  const std::string lockers = describe_processes(processes_using(busy->id, Use::kLock));
  if (lockers.empty() && busy->id.is_device()) throw claimed_error(layers.front(), *busy, describe_claimant(busy->id));
  throw busy_error(layers.front(), *busy, lockers, "stop its server, or wait for the command that has it");
}

void require_no_claim_above(const std::vector<Layer>& layers) {
  for (const Layer& loop : loops_over(layers)) {
    if (!claim_device(loop) && errno == EBUSY) throw attached_error(layers.front(), loop);
  }
}

void require_no_other_user(const std::vector<Layer>& layers) {
  const std::vector<Layer> partitions = partitions_of(layers.front().id);
  for (const std::vector<Layer>* group : {&layers, &partitions}) {
    if (const std::vector<Layer> loops = loops_over(*group); !loops.empty()) {
      throw attached_error(layers.front(), loops.front());
    }
    for (const Layer& layer : *group) require_no_user_of(layers.front(), layer);
  }
}

// The kernel grants a read lease only on a file that nobody has open for writing.
bool is_open_for_writing(const std::string& path) {
  const std::optional<FileId> id = FileId::at(path);
  if (!id || id->is_device() || is_open_in_caller(*id)) return false;
  const Descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  struct statfs host {};
  if (!file || fstatfs(file.get(), &host) != 0) return false;
  // These also refuse a lease that their server has not granted.
  const auto type = static_cast<uint32_t>(host.f_type);
  if (type == NFS_SUPER_MAGIC || type == CIFS_SUPER_MAGIC || type == SMB2_SUPER_MAGIC) return false;
  // Opening a leased file signals the lease's holder. SIGIO would end this process, but SIGURG is ignored.
  return fcntl(file.get(), F_SETSIG, SIGURG) == 0 && fcntl(file.get(), F_SETLEASE, F_RDLCK) != 0 && errno == EAGAIN;
}

Error refused_as_busy(const std::string& path) {
  const std::vector<Layer> layers = layers_from(path, Descriptor(open(path.c_str(), O_RDONLY | O_CLOEXEC)), false);
  const Layer& top = layers.front();
  const std::string user = describe_claimant(top.id);
  if (!top.id.is_device()) return busy_error(top, top, user, "end that use first, or give another path");
  if (!user.empty() || layers.size() < 2 || !layers[1].is_partitioned) return claimed_error(top, top, user);
  return claimed_error(top, layers[1], describe_claimant(layers[1].id));
}

}  // namespace logdisk
