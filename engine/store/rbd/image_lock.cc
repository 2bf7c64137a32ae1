// The lock is taken through librados. librbd's calls for it answer from a cached list of holders, wait for
// paused clients to acknowledge a change, and let a pool's settings switch the blocklist off.
#include "engine/store/rbd/image_lock.h"

#include <fmt/core.h>

#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <string>
#include <utility>

#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/store/location.h"
#include "engine/store/rbd/ceph_error.h"

namespace logdisk::rbd {
namespace {

constexpr const char* kLockName = "rbd_lock";
constexpr const char* kReadersTag = "logdisk";
constexpr int kMaxAttempts = 8;
// How long a fenced client stays on the blocklist. A dead process can only have requests still in the network, but a
// paused one may wake and write at any time.
constexpr uint32_t kDeadFenceSeconds = 3600;
constexpr uint32_t kLiveFenceSeconds = 10 * 365 * 24 * 3600;

std::string header_object(const std::string& image_id) { return "rbd_header." + image_id; }

// Strings that librados lays end to end.
struct StringList {
  // Resizes the buffer to `bytes`, in which librados reports the size that it needs.
  char* buffer() {
    text.resize(bytes);
    return text.data();
  }
  std::string next() {
    std::string item = &text[position];
    position += item.size() + 1;
    return item;
  }

  std::string text;
  size_t bytes = 1024;
  size_t position = 0;
};

}  // namespace

std::vector<Holder> lock_holders(const Pool& pool, const std::string& image_id) {
  std::array<StringList, 4> lists;
  auto& [tag, clients, cookies, addresses] = lists;
  int exclusive = 0;
  ssize_t count = -ERANGE;
  for (int attempt = 0; count == -ERANGE && attempt < kMaxAttempts; ++attempt) {
    count = rados_list_lockers(pool.io(), header_object(image_id).c_str(), kLockName, &exclusive, tag.buffer(),
                               &tag.bytes, clients.buffer(), &clients.bytes, cookies.buffer(), &cookies.bytes,
                               addresses.buffer(), &addresses.bytes);
  }
  check(count, "cannot list the image's locks");
  std::vector<Holder> holders(count);
  for (Holder& holder : holders) {
    holder = {exclusive != 0, clients.next(), addresses.next(), cookies.next()};
    holder.owner = Owner::from_cookie(holder.cookie);
  }
  return holders;
}

Error in_use(const ImageName& name, const Holder& holder) {
  if (!holder.owner) {
    return {EBUSY,          "'{}' is in use by another program, {} at {}; stop it, and see `rbd lock ls {}/{}`",
            name.full,      holder.client,
            holder.address, name.pool,
            name.image};
  }
  return {EBUSY, "'{}' is in use by {}; {}, or fence it with `logdisk serve --takeover`", name.full,
          holder.owner->describe(), holder.exclusive ? "manage or stop it there" : "let it finish reading"};
}

ImageLock::ImageLock(const Pool& pool, const ImageName& name, const std::string& image_id, const OpenOptions& options)
    : pool_(pool), header_(header_object(image_id)), cookie_(Owner::this_process().cookie()) {
  const bool exclusive = options.access != Access::kRead;
  for (int attempt = 1; !try_lock(exclusive); ++attempt) {
    if (attempt == kMaxAttempts) throw Error(EBUSY, "the lock on '{}' keeps changing hands; try again", name.full);
    std::vector<Holder> holders = lock_holders(pool, image_id);
    std::erase_if(holders, [&](const Holder& holder) { return holder.owner && !holder.exclusive && !exclusive; });
    for (const Holder& holder : holders) {
      // Another program is never fenced: its connection may carry other images too.
      if (!holder.owner || !(options.takeover || holder.owner->provably_dead())) throw in_use(name, holder);
    }
    for (const Holder& holder : holders) fence(name, holder);
  }
  held_ = true;
  // Fetch the newest OSD map, which has the blocklist. An OSD answers only once its map is as new as the sender's, so
  // every OSD that answers us refuses the clients that were fenced, whoever fenced them.
  if (const int result = rados_wait_for_latest_osdmap(pool.cluster()); result < 0) {
    release();
    throw ceph_error(result, "cannot fetch Ceph's map");
  }
}

void ImageLock::release() {
  if (!std::exchange(held_, false)) return;
  const int result = rados_unlock(pool_.io(), header_.c_str(), kLockName, cookie_.c_str());
  if (result < 0 && result != kFenced && result != -ENOENT) {
    log(LogLevel::kWarning, ceph_error(result, "cannot unlock the image").what());
  }
}

bool ImageLock::try_lock(bool exclusive) const {
  const int result =
      exclusive
          ? rados_lock_exclusive(pool_.io(), header_.c_str(), kLockName, cookie_.c_str(), "", nullptr, 0)
          : rados_lock_shared(pool_.io(), header_.c_str(), kLockName, cookie_.c_str(), kReadersTag, "", nullptr, 0);
  if (result == -EBUSY) return false;
  check(result, "cannot lock the image");
  return true;
}

void ImageLock::fence(const ImageName& name, const Holder& holder) const {
  const Owner& owner = holder.owner.value();  // NOLINT(bugprone-unchecked-optional-access): the caller checked
  const bool dead = owner.provably_dead();
  const std::string action = "cannot fence " + owner.describe();
  std::string address = holder.address;
  check(rados_blocklist_add(pool_.cluster(), address.data(), dead ? kDeadFenceSeconds : kLiveFenceSeconds), action);
  check(rados_wait_for_latest_osdmap(pool_.cluster()), action);
  const int result =
      rados_break_lock(pool_.io(), header_.c_str(), kLockName, holder.client.c_str(), holder.cookie.c_str());
  if (result != -ENOENT) check(result, action);
  log(LogLevel::kWarning,
      fmt::format("fenced {}, which {} '{}'", owner.describe(), dead ? "died holding" : "held", name.full));
}

}  // namespace logdisk::rbd
