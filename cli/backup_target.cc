#include "cli/backup_target.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <functional>
#include <system_error>
#include <vector>

#include "control/channel.h"
#include "control/uri.h"
#include "disk/image.h"
#include "engine/base/descriptor.h"
#include "engine/base/retry.h"
#include "engine/base/types.h"

namespace logdisk {
namespace {

bool is_base(const std::string& target, const BackupSource& source) {
  const std::string base = source.base();
  if (base.empty()) return false;
  if (is_nbd_uri(base) || is_nbd_uri(target)) return name_same_export(base, target);
  std::error_code absent;
  return source.base_is_agreed() ? share_storage(base, target) : std::filesystem::equivalent(base, target, absent);
}

}  // namespace

void BackupTarget::write_zeroes(uint64_t offset, uint64_t bytes) {
  const std::vector<std::byte> zeroes(std::min(bytes, kMiB));
  for (uint64_t done = 0; done < bytes; done += zeroes.size()) {
    write(offset + done, std::span(zeroes).first(std::min<uint64_t>(zeroes.size(), bytes - done)));
  }
}

// NBD has no locks, so an abstract socket's name serves as one.
Descriptor claim_target(const std::string& key, const std::string& target) {
  const SocketAddress address(abstract_socket_name(fmt::format("backup-{:x}", std::hash<std::string>()(key))));
  Descriptor claim(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (bind(claim.get(), address.get(), address.length) != 0 && errno == EADDRINUSE) {
    throw Error(EBUSY, "'{}' is in use by another backup; wait for that to end", target);
  }
  return claim;
}

std::unique_ptr<BackupTarget> open_backup_target(const std::string& target, Access access, BackupSource& source) {
  if (access != Access::kRead && is_base(target, source)) {
    throw Error(EINVAL, "'{}' is the image's base, which must never be written; give another target", target);
  }
  // A server learns a moment late that a client has gone.
  if (is_nbd_uri(target)) return retry_while_busy([&] { return open_nbd_target(target, access, source); });
  if (target.empty()) throw Error(EINVAL, "the target's name is empty; give a file or an NBD URI");
  if (target == "-") throw Error(EINVAL, "a backup cannot go to standard output; give a file or an NBD URI");
  if (is_rbd(target)) throw Error(EINVAL, "a backup cannot go straight to '{}'; serve it and give its NBD URI", target);
  return open_file_target(target, access, source);
}

}  // namespace logdisk
