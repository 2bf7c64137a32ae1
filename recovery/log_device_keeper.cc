#include "recovery/log_device_keeper.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <span>
#include <utility>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "engine/format/checksum.h"
#include "engine/recovery_access.h"
#include "engine/store/location.h"
#include "recovery/committed_tail.h"

namespace logdisk {
namespace {

// Signatures of file systems and arrays lie this near to a block device's ends. Clients' data must not pass for one.
constexpr uint64_t kMarginBlocks = 8 * kMiB / kBlockBytes;
constexpr uint64_t kBlocksPerMarginBlock = 8;
static_assert(kMarginBlocks * kBlocksPerMarginBlock * kBlockBytes <= kLeastLogDeviceBytes);

// Returns nothing if the device has never been a log device. A head that is not sound has no zones.
std::optional<DeviceHead> read_device_head(LogDevice& device) {
  if (device.blocks() == 0) return std::nullopt;
  Block block;
  device.read(0, {&block, 1});
  std::ranges::fill(std::span(block.bytes).subspan(DeviceHead::kSectorBytes), std::byte{});
  const auto& head = block.as<DeviceHead>();
  if (head.seal.magic != kDeviceMagic) return std::nullopt;
  const bool fits = head.first_block <= device.blocks() && head.zone_blocks <= (device.blocks() - head.first_block) / 2;
  const bool known = is_sealed(block, kDeviceMagic, head.seal.image_id) && head.seal.version == kFormatVersion;
  return known && (fits || head.claim == 0) ? head : DeviceHead{};
}

Error cannot_read(const Error& error) {
  return {ENOMEDIUM, "{}; fix the device and try again, or if it is dead, serve the image without it", error.cause()};
}

}  // namespace

LogDeviceKeeper::LogDeviceKeeper(Annex& annex, const Header& header, LogDeviceChoice choice, bool store_is_writable)
    : annex_(annex),
      choice_(std::move(choice)),
      named_(header.root().lineage.log_device),
      image_id_(header.root().seal.image_id),
      checkpoint_(header.root().number),
      // A repair keeps the root's lineage, but stores the commits first.
      needed_(named_.claim != 0 && header.root().lineage.repairs == header.root().totals.repairs) {
  const std::string missing = named_.claim != 0 || is_chosen() ? find(store_is_writable) : "";
  const bool lost = needed_ && !missing.empty();
  if (lost && !choice_.accept_loss) throw refusal(missing);
  if (is_chosen()) {
    prepare();
  } else if (!has_claim(named_.claim)) {
    device_.reset();
    path_.clear();
  }
  if (lost) give_up(missing);
}

std::string LogDeviceKeeper::find(bool store_is_writable) {
  path_ = choice_.path.empty() && choice_.search ? text_of(named_.path) : choice_.path;
  if (path_.empty()) return "it was not given";
  try {
    const Access access = is_chosen() ? Access::kWrite : store_is_writable ? Access::kWriteIfAllowed : Access::kRead;
    device_ = annex_.open_log_device(path_, access);
    head_ = read_device_head(*device_);
  } catch (const Error& error) {
    // A device that is closed to this user, or was given but cannot be read just now, may well have the writes.
    if (choice_.path.empty() && needed_ && error.code() == EACCES) {
      throw Error(ENOMEDIUM, "{}; the image needs it, so run this as a user who may read it", error.cause());
    }
    if (choice_.path.empty() || error.code() == ENOENT) return std::string(error.cause());
    if (device_) throw cannot_read(error);
    throw;
  }
  return has_claim(named_.claim) ? "" : fmt::format("'{}' does not have them", path_);
}

bool LogDeviceKeeper::has_claim(uint64_t claim) const {
  return claim != 0 && head_ && head_->claim == claim && head_->seal.image_id == image_id_;
}

void LogDeviceKeeper::prepare() {
  const uint64_t wanted = choice_.bytes.value_or(kDefaultLogBytes);
  if (!device_) {
    device_ = annex_.create_log_device(path_, wanted);
    return;
  }
  if (!has_claim(named_.claim)) {
    require_free();
  } else if (!was_claimed_by_this_store() && original_may_remain()) {
    throw Error(EEXIST,
                "{}; give the copy those writes by `logdisk check --repair`, then serve it with another device or none",
                describe_original());
  }
  device_->require_spare(head_.has_value());
  device_->allocate(wanted);
  if (choice_.bytes && wanted / kBlockBytes != device_->blocks()) {
    log(LogLevel::kWarning,
        fmt::format("log-size= is ignored, since the log device exists and has {}", format_size(bytes())));
  }
}

void LogDeviceKeeper::require_free() {
  constexpr std::string_view kErasing = "remove it if it is a file, or zero its first 4K if it is a block device";
  if (head_ && head_->zone_blocks == 0) {
    throw Error(EEXIST,
                "the log device '{}' is damaged, cut short or of a newer release, and may hold an image's last "
                "writes; name another, or if no image needs it, {}",
                path_, kErasing);
  }
  if (!head_ || head_->claim == 0) return;
  // A claim of this very image that its root does not name is left over from a crash, a failure or an accepted loss.
  // But each opening writes a root before it claims, so without a later root this is a restored copy.
  if (was_claimed_by_this_store() && checkpoint_ > head_->checkpoint) return;
  throw Error(EEXIST,
              "the log device '{}' may hold the last writes of another image, which was served as '{}'; serve that "
              "image with it and stop the server, or name another device. If that image is gone or no longer needs "
              "it, {}",
              path_, text_of(head_->image), kErasing);
}

// A copy has the image's id, and may have its claim.
bool LogDeviceKeeper::was_claimed_by_this_store() const {
  return head_ && head_->seal.image_id == image_id_ && head_->store == annex_.store_id() &&
         (annex_.tells_copies() || text_of(head_->image) == annex_.image_name().substr(0, head_->image.size()));
}

// Otherwise the image was moved, and the device is its own. A name that was cut short tells nothing.
bool LogDeviceKeeper::original_may_remain() const {
  return head_ && (head_->image.back() != '\0' || annex_.may_be_another_store(text_of(head_->image)));
}

std::string LogDeviceKeeper::describe_original() const {
  return fmt::format("the log device '{}' holds the last writes of '{}', of which this is a copy", path_,
                     head_ ? text_of(head_->image) : "");
}

Inheritance LogDeviceKeeper::continue_tail(Tail& tail, const Header& header) {
  if (!needed_ || !head_ || !has_claim(named_.claim)) return {};
  Committed found;
  try {
    found = logdisk::continue_tail(tail, *device_, *head_, header);
  } catch (const Error& error) {
    throw cannot_read(error);
  }
  if (found.shortfall.empty()) return std::move(found.inheritance);
  if (choice_.accept_loss && is_chosen() && !was_claimed_by_this_store()) {
    throw Error(ENOMEDIUM, "{}; name another", describe_original());
  }
  give_up(found.shortfall);
  return std::move(found.inheritance);
}

Error LogDeviceKeeper::refusal(std::string_view why) const {
  const std::string_view finding = has_claim(named_.claim) ? ""
                                   : path_.empty()
                                       ? "serve the image with log-device= naming that device, or store its "
                                         "writes by `logdisk check --repair`, or "
                                       : "serve the image with log-device= naming that device, or ";
  return {
      ENOMEDIUM,
      "the image was not stopped cleanly, and its last flushed writes went to the log device '{}' on {}, but {}; {}do "
      "without those seconds of writes by `logdisk serve --accept-loss` or `logdisk check --repair --accept-loss`",
      text_of(named_.path),
      text_of(named_.host),
      why,
      finding};
}

void LogDeviceKeeper::give_up(std::string_view why) {
  if (!choice_.accept_loss) throw refusal(why);
  if (!std::exchange(gave_up_, true)) {
    log(LogLevel::kWarning,
        fmt::format("{}; going on without them, so its clients must mount afresh", refusal(why).cause()));
  }
}

LogDeviceName LogDeviceKeeper::claim(Engine& engine, uint64_t id) {
  if (!is_chosen()) {
    release();
    return {};
  }
  RecoveryAccess access(engine);
  try {
    const uint64_t margin = std::min(kMarginBlocks, device_->blocks() / kBlocksPerMarginBlock);
    DeviceHead head{.claim = id,
                    .store = annex_.store_id(),
                    .checkpoint = checkpoint_,
                    .first_block = margin,
                    .zone_blocks = device_->blocks() / 2 - margin};
    set_text(head.image, annex_.image_name());
    LogDeviceName name{.claim = id};
    set_text(name.host, annex_.host_name());
    set_text(name.path, path_);
    // The first write may come long after the start.
    if (!read_device_head(*device_)) device_->require_spare(false);
    // A write of the last server that the device still caches must not land on a commit of ours.
    device_->sync();
    write_head(head);
    const Lock lock(access.mutex());
    access.committer().start(*device_, head_.value(), access.log().durable());
    return name;
  } catch (const std::exception& cause) {
    const Lock lock(access.mutex());
    access.committer().fail(cause);
    return {};
  }
}

void LogDeviceKeeper::release() {
  if (!device_ || !head_ || head_->claim == 0 || head_->seal.image_id != image_id_) return;
  // A copy of an image leaves the writes there for the original, unless it was told to take them, and could.
  if ((!is_chosen() || gave_up_) && !was_claimed_by_this_store()) return;
  try {
    // Another program may have taken the device meanwhile.
    const uint64_t claim = head_->claim;
    head_ = read_device_head(*device_);
    if (has_claim(claim)) write_head({.first_block = head_->first_block, .zone_blocks = head_->zone_blocks});
  } catch (const Error& error) {
    head_.reset();
    log(LogLevel::kWarning,
        fmt::format("{}; the image no longer needs it, but other images may refuse it", error.cause()));
  }
}

void LogDeviceKeeper::write_head(DeviceHead head) {
  Block block{};
  block.as<DeviceHead>() = head;
  seal(block, kDeviceMagic, head.claim != 0 ? image_id_ : 0);
  device_->write(0, {&block, 1});
  head_ = block.as<DeviceHead>();
}

}  // namespace logdisk
