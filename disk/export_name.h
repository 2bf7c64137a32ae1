// The names by which clients ask for a view of the disk. nbdkit-logdisk-plugin(1) says what each means.
// A named volume's have the volume's name before them, which disk/volume_names.h takes off.
// Clients of other releases build them, so their form must not change. Private to disk/.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace logdisk {

enum class Verb { kAttach, kClaim, kTakeover, kResume, kRelease };

struct ExportName {
  enum class Kind {
    kDefault,    // The empty name: the live disk, whatever has happened to it.
    kResumable,  // @live-TOKEN, with or without a verb.
    kNamed,      // A snapshot's name, or @ and a time.
    kExact,      // @point-ID.
  };

  // Put before a name, this asks whether that name would be accepted.
  static constexpr std::string_view kWhy = "@why";

  // Throws EINVAL for a malformed @live- or @point- name.
  static ExportName parse(std::string_view text);

  // Whether it starts as a @live- or @point- name does.
  static bool is_for_resuming(std::string_view text);
  static std::string resumable(uint64_t token);
  static std::string exact(uint64_t point_id);

  [[nodiscard]] bool is_live() const { return kind == Kind::kDefault || kind == Kind::kResumable; }
  [[nodiscard]] bool is_bare() const { return kind == Kind::kResumable && seat == 0; }

  Kind kind = Kind::kDefault;
  uint64_t number = 0;  // The token, or the point's id.
  // Only the client commands give these. Otherwise the seat and the attachment are zero.
  Verb verb = Verb::kAttach;
  uint64_t seat = 0;  // A machine and its folder of records.
  uint64_t attachment = 0;
  std::string host;
};

}  // namespace logdisk
