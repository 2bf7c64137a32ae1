// What a Disk reports, as plain copies. control/replies.cc turns these into JSON.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "disk/replica_reports.h"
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

// What names the main disk's holder in place of a connection's id. A volume's has a colon and the volume's name too.
inline constexpr std::string_view kHolderId = "holder";

struct ClientInfo {
  uint64_t id = 0;
  std::string address;
  std::string host;         // Empty unless the client has said it.
  std::string export_name;  // The lasting name of what it reads.
  std::string volume;       // Empty for the main disk.
  Duration age{};
  bool has_written = false;
  bool resumes = false;  // Whether it came by a name that is made for resuming after a restart.
};

struct ClientList {
  std::vector<ClientInfo> connections;        // Oldest first.
  std::map<std::string, HolderInfo> holders;  // By volume.
};

struct VolumeInfo {
  std::string name;
  std::optional<std::string> origin;  // The export that it was cloned from, as that was named then.
  WallTime created;
  uint64_t size_bytes = 0;
  uint64_t quota_bytes = 0;   // Zero for no limit.
  uint64_t own_bytes = 0;     // What it has added to the store, for its present and its past.
  uint64_t shared_bytes = 0;  // What its present shows of its origins' data.
  uint64_t client_bytes = 0;  // Written since the image was opened.
  uint64_t snapshots = 0;
  uint64_t recovery_points = 0;
  uint64_t clients = 0;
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

  struct Base {
    std::string source;
    bool agreed = false;  // Whether it may be opened on this machine.
    std::string failure;  // Why it last could not be read, or empty.
    uint64_t size_bytes = 0;
    uint64_t left_bytes = 0;  // What flattening has yet to go through.
    bool is_replica = false;  // Whether the image was restored lazily.
  };

  bool served = false;
  bool parallel = false;
  uint64_t clients = 0;
  std::optional<HolderInfo> holder;
  std::string failure;  // The cause of the fatal error, or empty if there has been none.
  StoreCondition condition;
  Staged staged = Staged::kNowhere;
  std::optional<LogDevice> log_device;
  std::optional<Base> base;
  std::optional<ReplicaStatus> replica;
  std::string_view last_break;  // Why clients last could not resume. Empty if that has never happened.
  uint32_t format_version = 0;
  ImageSizes sizes;
  uint64_t host_bytes = 0;
  uint64_t cached_bytes = 0;
  uint64_t snapshots = 0;
  uint64_t volumes = 0;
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
  std::string name;  // The lasting name within its volume: a snapshot's own, or `@` and the exact time.
  bool is_snapshot = false;
  WallTime time;
  uint64_t size_bytes = 0;
  uint64_t exclusive_bytes = 0;  // What deleting the point would free.
};

struct ExportInfo {
  std::string name;
  std::optional<WallTime> time;  // Of a snapshot.
};

// The result of a check.
struct Findings {
  struct Range {
    std::string export_name;  // Empty for the live disk.
    ByteRange range;
    bool is_live = false;
  };

  std::vector<std::string> header_problems;  // Opening the image for writing mends these.
  std::vector<std::string> table_problems;   // These need a repair.
  std::vector<Range> damaged;                // Reading these gives EIO.
  std::string base_problem;                  // Why the base cannot be read, or empty.
  bool cut_short = false;                    // There is more than the lists hold.
  uint64_t verified_bytes = 0;
  uint64_t healed_blocks = 0;  // From the replica. They are not among the damaged.
};

// What a repair lost or left in doubt.
struct Losses {
  std::vector<std::string> findings;
  // By volume. These may hold older data than was last written, trimmed data, or zeroes.
  std::map<std::string, std::vector<ByteRange>> unvouched;
  bool snapshots_harmed = false;
};

}  // namespace logdisk
