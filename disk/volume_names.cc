#include "disk/volume_names.h"

#include <fmt/core.h>

#include <cerrno>
#include <string>
#include <string_view>

#include "disk/export_name.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/volumes.h"

namespace logdisk {
namespace {

std::string_view before_at(std::string_view text) { return text.substr(0, text.find('@')); }

// Whether `text`, after a volume's name and its @, means something other than a snapshot.
bool is_reserved(const std::string& text) { return ExportName::is_for_resuming('@' + text) || looks_like_time(text); }

}  // namespace

NamedView split_export_name(Engine& engine, std::string_view text) {
  const VolumeItem* volume = engine.volumes().find(before_at(text));
  const bool is_snapshot = engine.points().find(text) != nullptr;
  const bool may_mean_volume =
      engine.volumes().named_count() > 0 || ExportName::is_for_resuming(text.substr(before_at(text).size()));
  if (volume == nullptr && !is_snapshot && !before_at(text).empty() && may_mean_volume) {
    throw Error(ENOENT,
                "there is no snapshot '{}' and no volume '{}'; `logdisk snapshot list` and `logdisk volume list` show "
                "those there are",
                text, before_at(text));
  }
  if (volume == nullptr || is_snapshot) return {kMainDisk, std::string(text)};
  const std::string rest(text.substr(before_at(text).size()));
  return {volume->id, rest.size() <= 1 || is_reserved(rest.substr(1)) ? rest : rest.substr(1)};
}

std::string join_export_name(const Volumes& volumes, const NamedView& view) {
  if (view.volume == kMainDisk) return view.point;
  const bool needs_at = !view.point.empty() && !view.point.starts_with('@');
  return text_of(require_volume(volumes, view.volume).profile.name) + (needs_at ? "@" : "") + view.point;
}

VolumeId volume_named(const Volumes& volumes, std::string_view name) {
  if (name.empty()) return kMainDisk;
  if (const VolumeItem* volume = volumes.find(name)) return volume->id;
  throw Error(ENOENT, "there is no volume '{}'; `logdisk volume list` shows those there are", name);
}

const VolumeItem& require_volume(const Volumes& volumes, VolumeId volume) {
  if (const VolumeItem* item = volumes.find(volume)) return *item;
  throw Error(ENOENT, "the volume has just been deleted; `logdisk volume list` shows those there are");
}

std::string of_volume(const Volumes& volumes, VolumeId volume) {
  return volume == kMainDisk
             ? ""
             : fmt::format(" of the volume '{}'", text_of(require_volume(volumes, volume).profile.name));
}

Error no_such_snapshot(const Volumes& volumes, VolumeId volume, std::string_view name) {
  if (volume == kMainDisk && volumes.find(before_at(name)) != nullptr) {
    return {ENOENT,
            "there is no snapshot '{}' of the main disk; for one of the volume, give --volume {} and the snapshot's "
            "own name",
            name, before_at(name)};
  }
  return {ENOENT, "there is no snapshot '{}'{}; `logdisk snapshot list{}` shows those there are", name,
          of_volume(volumes, volume), volume == kMainDisk ? "" : " --volume " + join_export_name(volumes, {volume})};
}

void require_free_volume_name(Engine& engine, const std::string& name) {
  // These need no escaping in a URI, a shell or a metric's label.
  constexpr std::string_view kAllowed = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789._-";
  if (name.empty() || name.size() > kMaxNameBytes || name.find_first_not_of(kAllowed) != std::string::npos ||
      name.starts_with('-') || name.starts_with('.')) {
    throw Error(EINVAL,
                "'{}' cannot name a volume; use 1 to {} ASCII letters, digits, dots, dashes or underscores, and start "
                "with neither a dot nor a dash",
                name, kMaxNameBytes);
  }
  if (engine.volumes().find(name) != nullptr)
    throw Error(EEXIST, "the volume '{}' exists; delete it or choose another name", name);
  for (const Point& point : engine.points().all()) {
    if (before_at(point.name) != name) continue;
    throw Error(EEXIST,
                "the export '{}' is a snapshot of the main disk; delete it, or choose another name for the volume",
                point.name);
  }
}

void require_plain_snapshot_name(const Volumes& volumes, VolumeId volume, const std::string& name) {
  if (volume == kMainDisk && volumes.find(before_at(name)) != nullptr) {
    throw Error(EEXIST, "the export '{}' would be taken for the volume '{}' or its past; choose another name", name,
                before_at(name));
  }
  if (volume != kMainDisk && is_reserved(name)) {
    throw Error(EINVAL,
                "'{}' would be taken for a time, or a name to resume by; start the snapshot's name with another word, "
                "as in 'at-{}'",
                join_export_name(volumes, {volume, name}), name);
  }
}

}  // namespace logdisk
