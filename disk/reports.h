// What a Disk reports, as plain copies. control/replies.cc turns these into JSON.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/sizes.h"
#include "engine/base/types.h"
#include "engine/figures.h"
#include "engine/store/location.h"

namespace logdisk {

// Who has the disk mounted.
struct HolderInfo {
  std::string host;
  std::optional<uint64_t> client;  // The id of its connection, if it has one now.
};

// What names the holder in place of a connection's id.
inline constexpr std::string_view kHolderId = "holder";

struct ClientInfo {
  uint64_t id = 0;
  std::string address;
  std::string host;   // Empty unless the client has said it.
  std::string point;  // The lasting name of what it reads. Empty for the live disk.
  Duration age{};
  bool has_written = false;
  bool resumes = false;  // Whether it came by a name that is made for resuming after a restart.
};

struct ClientList {
  std::vector<ClientInfo> connections;  // Oldest first.
  std::optional<HolderInfo> holder;
};

struct Status {
  // Where writes wait between their acknowledgement and the store.
  enum class Staged {
    kNowhere,  // No client has written.
    kShared,
    kPrivate,
    kLeft,  // In the shared memory of a server that has died.
    kLost,  // They were there, and that memory is not to be had.
  };

  // The counts are since the image was opened.
  struct Cleaning {
    std::string_view policy;
    std::string_view fill_holes;  // The fill-holes= setting.
    bool fills_holes_now = false;
    uint64_t placement_switches = 0;
    uint64_t segments_cleaned = 0;
    uint64_t moved_bytes = 0;
    uint64_t reordered_bytes = 0;
    uint64_t returned_bytes = 0;
  };

  struct RecoveryPoints {
    bool enabled = false;
    uint64_t count = 0;
    std::optional<WallTime> oldest;
    std::optional<WallTime> newest;
  };

  struct LogDevice {
    enum class State {
      kReady,  // No client has written.
      kActive,
      kFailed,
      kLeft,  // It has the commits of a server that has died.
    };

    std::string path;
    uint64_t bytes = 0;
    State state = State::kReady;
    Commits commits;
  };

  bool served = false;
  bool parallel = false;
  uint64_t clients = 0;
  std::optional<HolderInfo> holder;
  std::string failure;  // The cause of the fatal error, or empty if there has been none.
  StoreCondition condition;
  Staged staged = Staged::kNowhere;
  std::optional<LogDevice> log_device;
  std::string_view last_break;  // Why clients last could not resume. Empty if that has never happened.
  uint32_t format_version = 0;
  ImageSizes sizes;
  uint64_t host_bytes = 0;
  uint64_t cached_bytes = 0;
  uint64_t snapshots = 0;
  Damage damage;
  Space space;
  Traffic traffic;
  Cleaning cleaning;
  RecoveryPoints history;
};

struct SegmentMap {
  uint64_t segment_blocks = 0;
  uint64_t segments_per_cell = 0;
  std::vector<SegmentGroup> cells;
};

struct PointInfo {
  std::string name;  // The lasting name, which is also the export's: a snapshot's own, or `@` and the exact time.
  bool is_snapshot = false;
  WallTime time;
  uint64_t size_bytes = 0;
  uint64_t exclusive_bytes = 0;  // What deleting the point would free.
};

// The result of a check.
struct Findings {
  struct Range {
    std::string export_name;  // Empty for the live disk.
    ByteRange range;
  };

  std::vector<std::string> header_problems;  // Opening the image for writing mends these.
  std::vector<std::string> table_problems;   // These need a repair.
  std::vector<Range> damaged;                // Reading these gives EIO.
  bool cut_short = false;                    // There is more than the lists hold.
  uint64_t verified_bytes = 0;
};

// What a repair lost or left in doubt.
struct Losses {
  std::vector<std::string> findings;
  std::vector<ByteRange> unvouched;  // These may hold older data than was last written, trimmed data, or zeroes.
  bool snapshots_harmed = false;
};

}  // namespace logdisk
