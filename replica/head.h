// A head in memory: the replica's state.
#pragma once

#include <chrono>
#include <cstdint>
#include <map>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/types.h"
#include "replica/bytes.h"
#include "replica/format.h"

namespace logdisk::replica {

struct Head {
  // Throws kObjectError, with only the cause, unless the bytes are a head that agrees with itself.
  static Head parse(ByteSpan bytes);
  [[nodiscard]] Bytes encode() const;
  // Tells it from another head with its number, as a replica has that lost its newest heads and went on.
  [[nodiscard]] uint64_t digest() const;

  // Null if there is none.
  [[nodiscard]] const Line* find(LineId id) const;
  [[nodiscard]] const Line* line_of(VolumeId volume) const;
  // The line must exist.
  [[nodiscard]] const Line& line(LineId id) const { return *find(id); }
  Line& line(LineId id) { return lines[find(id) - lines.data()]; }
  // The edition, then its line's origin, and so on.
  [[nodiscard]] std::vector<Edition> ancestry(Edition edition) const;
  // The highest id of a pack that it names.
  [[nodiscard]] PackId last_pack() const;

  // The stop that each volume has at the time of an instant, in the order of their lines.
  [[nodiscard]] std::vector<Stop> stops_at(int64_t time) const;
  // For each line, the versions that must stay readable, in ascending order. kLive stands for its newest.
  [[nodiscard]] std::map<LineId, std::vector<Epoch>> needed_versions() const;

  Ledger ledger{};
  std::vector<IndexRun> runs;     // Oldest first.
  std::vector<Line> lines;        // By id, so an origin comes before its clones.
  std::vector<Instant> instants;  // Oldest first.
  std::vector<Stop> stops;        // Those of one line that have no name are in the order of time.
};

inline bool is_snapshot(const Stop& stop) { return stop.name.front() != '\0'; }
inline bool takes_versions(const Line& line) { return line.volume != kEveryVolume; }
inline WallTime as_time(int64_t milliseconds) { return WallTime(std::chrono::milliseconds(milliseconds)); }

}  // namespace logdisk::replica
