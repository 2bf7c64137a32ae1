// `logdisk backup`: decides how much must be copied. It trusts a target only on the word of that target's own record,
// and compares any other. So whatever happened before, a backup that succeeds is right.
#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <system_error>
#include <utility>
#include <vector>

#include "cli/backup_record.h"
#include "cli/backup_snapshots.h"
#include "cli/backup_source.h"
#include "cli/backup_target.h"
#include "cli/backup_transfer.h"
#include "cli/commands.h"
#include "cli/points.h"
#include "cli/session.h"
#include "disk/image.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

void name_ranges(std::string_view what, const RangeList& ranges) {
  uint64_t listed = 0;
  for (const ByteRange& range : ranges.first) {
    log(LogLevel::kError, fmt::format("{}: {}", what, format_range(range)));
    listed += range.bytes;
  }
  if (listed < ranges.bytes)
    log(LogLevel::kError, fmt::format("{}: {} more", what, format_size(ranges.bytes - listed)));
}

Error damage_met(const Transferred& result, std::string_view consequence) {
  return {EIO, "{} of the snapshot is damaged, and {}; `logdisk check` lists all the damage",
          format_size(result.damaged.bytes), consequence};
}

class Backup {
 public:
  Backup(const DiskName& disk, const std::string& target, Access access)
      : disk_(disk),
        name_(target),
        source_(std::in_place, disk),
        target_(open_backup_target(target, access, *source_)),
        record_(target_->record().value_or(BackupRecord{})) {}

  void full(const std::string& point) {
    report(point, copy(point, [&] { return copy_changes(*source_, *target_); }));
  }

  void incremental(const std::string& point, const std::string& since) {
    const BackupSource::Opened opened = source_->open(point, since);
    require_same_image();
    if (target_->is_resized() && target_->size() < std::min(opened.bytes, opened.since_bytes)) {
      throw Error(ENOENT, "'{}' does not hold the earlier snapshot; make a full backup first, without --since", name_);
    }
    report(point, copy(point, [&] { return copy_what_lacks(point, since); }));
  }

  void automatic() {
    require_same_image();
    const BackupSnapshots snapshots(disk_, name_);
    // Changing an image that is not served needs its lock, which the source holds.
    source_.reset();
    // Killed backups leave their snapshots, which must not pile up.
    snapshots.drop_all_but(record_.point.empty() ? snapshots.newest().value_or("") : record_.point);
    const Text earlier = snapshots.newest();
    const std::string point = snapshots.take();
    Transferred result;
    try {
      source_.emplace(disk_);
      result = copy(point, [&] { return copy_what_lacks(point, earlier); });
    } catch (const Error&) {
      source_.reset();
      snapshots.drop(point);
      throw;
    }
    source_.reset();
    snapshots.drop_all_but(point);
    report(point, result);
  }

  void verify(const Text& given) {
    if (!given) require_same_image();
    const std::string point = given ? *given : last_point();
    const uint64_t bytes = source_->open(point).bytes;
    if (target_->is_resized() ? target_->size() != bytes : target_->size() < bytes) {
      throw Error(EINVAL, "'{}' has {} bytes and {} has {}; back it up again", name_, target_->size(), point, bytes);
    }
    const Transferred result = find_differences(*source_, *target_);
    name_ranges("damaged", result.damaged);
    name_ranges("differs", result.differing);
    if (result.differing.bytes > 0) {
      throw Error(EIO, "'{}' differs from {} in {}; to mend it, back up with --snapshot alone, which copies everything",
                  name_, point, format_size(result.differing.bytes));
    }
    if (result.damaged.bytes > 0) throw damage_met(result, "could not be compared");
    fmt::print("verified {}: it holds {}\n", escape_controls(name_), escape_controls(point));
  }

 private:
  // After an image was made anew, the next run from cron must not erase the only copy of the old one.
  void require_same_image() const {
    if (record_.image.empty() || source_->fingerprint().empty() || record_.image == source_->fingerprint()) return;
    throw Error(
        EEXIST,
        "'{}' is a backup of another image or volume; give another target, or overwrite it with --snapshot alone",
        name_);
  }

  // A disk may itself hold an image, and then so does its backup.
  void require_no_image(uint64_t bytes) {
    if (!record_.image.empty() && record_.image == source_->fingerprint()) return;
    const uint64_t length = std::min(kImageHeadBytes, target_->size());
    std::vector<std::byte> head(length);
    try {
      target_->read(0, head);
    } catch (const Error&) {
      // Overwriting is how a target's bad sectors are mended.
      return;
    }
    const bool is_image = is_image_head(head);
    if (!is_image && !is_claimed_log_head(head)) return;
    const ByteRange first{0, std::min({kBlockBytes, bytes, length})};
    if (std::ranges::equal(source_->read({&first, 1}).bytes, std::span(head).first(first.bytes))) return;
    if (is_image) throw Error(EEXIST, "'{}' is a logdisk image; serve it and give its URI, or remove it", name_);
    throw Error(EEXIST, "'{}' is a log device with an image's last writes; name another target", name_);
  }

  [[nodiscard]] std::string last_point() const {
    if (!record_.point.empty()) return record_.point;
    if (const std::optional<std::string> newest = BackupSnapshots(disk_, name_).newest()) return *newest;
    throw Error(ENOENT, "nothing says which snapshot '{}' should hold; give --snapshot", name_);
  }

  // Opens `point` for an increment, if the image still has the very point that the target's record names.
  bool open_since_record(const std::string& point) {
    if (record_.point_id.empty() || record_.image != source_->fingerprint()) return false;
    try {
      return source_->open(point, record_.point).since_id == record_.point_id;
    } catch (const Error& error) {
      if (error.code() != ENOENT) throw;
      return false;
    }
  }

  // `presumed` is the point that the target ought to hold.
  Transferred copy_what_lacks(const std::string& point, const Text& presumed) {
    if (target_->size() == 0 || open_since_record(point)) return copy_changes(*source_, *target_);
    source_->open(point, presumed);
    if (!presumed) return copy_differences(*source_, *target_);
    const Transferred changes = copy_changes(*source_, *target_);
    source_->open(point);
    Transferred result = verify_and_mend(*source_, *target_);
    result.copied_bytes += changes.copied_bytes;
    result.zeroed_bytes += changes.zeroed_bytes;
    return result;
  }

  Transferred copy(const std::string& point, const std::function<Transferred()>& transfer) {
    const BackupSource::Opened opened = source_->open(point);
    if (!target_->is_resized() && target_->size() < opened.bytes) {
      throw Error(ENOSPC, "'{}' has {} bytes and the snapshot has {}; give a larger target", name_, target_->size(),
                  opened.bytes);
    }
    require_no_image(opened.bytes);
    try {
      const BackupRecord unfinished{source_->fingerprint()};
      target_->begin(opened.bytes, unfinished);
      Transferred result = transfer();
      target_->finish(result.damaged.bytes > 0 ? unfinished : BackupRecord{unfinished.image, point, opened.point_id});
      return result;
    } catch (const Error& error) {
      throw Error(error.code(), "{}; the target is incomplete until the same command succeeds", error.what());
    }
  }

  void report(const std::string& point, const Transferred& result) const {
    name_ranges("damaged", result.damaged);
    if (result.damaged.bytes > 0) {
      throw damage_met(result,
                       fmt::format("'{}' is incomplete: it keeps what it had there, and has all the rest", name_));
    }
    fmt::print("backed up {} to {}: {} copied, {} zeroed\n", escape_controls(point), escape_controls(name_),
               format_size(result.copied_bytes), format_size(result.zeroed_bytes));
  }

  const DiskName& disk_;
  const std::string& name_;
  std::optional<BackupSource> source_;
  std::unique_ptr<BackupTarget> target_;
  BackupRecord record_;
};

}  // namespace

void backup_command(const DiskName& disk, const std::string& target, const BackupOptions& options) {
  if (options.since && options.since->starts_with("@-")) {
    throw Error(EINVAL, "{} need not be what the target holds; give --since the name that the last backup printed",
                *options.since);
  }
  if (std::error_code absent; std::filesystem::equivalent(disk.image, target, absent))
    throw Error(EINVAL, "'{}' is the image itself; give another target, or use `logdisk snapshot rollback`", target);
  const auto resolved = [&](const std::string& name) { return name.empty() ? name : lasting_name(disk, name); };
  const Text point = options.snapshot ? Text(resolved(*options.snapshot)) : std::nullopt;
  Backup backup(disk, target, options.verify ? Access::kRead : Access::kWrite);
  if (options.verify) return backup.verify(point);
  if (!point) return backup.automatic();
  options.since ? backup.incremental(*point, in_utc(*options.since)) : backup.full(*point);
}

}  // namespace logdisk
