#include "replica/head.h"

#include <algorithm>
#include <cstdint>
#include <map>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/stripe_set.h"
#include "engine/format/checksum.h"
#include "engine/format/geometry.h"
#include "engine/format/point.h"
#include "replica/index.h"

namespace logdisk::replica {
namespace {

void require_sound(bool condition) {
  if (!condition) throw Error(kObjectError, "it contradicts itself");
}

bool is_time(int64_t time) { return time >= 0 && as_time(time) <= kLatestTime; }

void check_lines(const Head& head) {
  LineId last;
  std::map<LineId, uint32_t> ancestors;
  for (const Line& line : head.lines) {
    require_sound(line.id > std::exchange(last, line.id) && line.id <= head.ledger.last_line && is_time(line.ended));
    require_sound(line.cursor == stripe_of(line.cursor) && line.cursor.value <= kMostDiskBlocks);
    require_sound(!line.origin.line || ancestors.contains(line.origin.line));
    const uint32_t count = line.origin.line ? ancestors[line.origin.line] + 1 : 0;
    require_sound(count <= kMaxAncestors);
    ancestors[line.id] = count;
  }
}

}  // namespace

Head Head::parse(ByteSpan bytes) {
  Head head{take_item<Ledger>(bytes)};
  head.runs = take_items<IndexRun>(bytes, head.ledger.runs);
  head.lines = take_items<Line>(bytes, head.ledger.lines);
  head.instants = take_items<Instant>(bytes, head.ledger.instants);
  head.stops = take_items<Stop>(bytes, head.ledger.stops);
  require_sound(bytes.empty() && head.ledger.last_line < kEveryVolume);
  for (const IndexRun& run : head.runs) require_sound(run.level <= kMaxLevel && is_sound(run.root));
  check_lines(head);
  int64_t last = -1;
  for (const Instant& instant : head.instants)
    require_sound(is_time(instant.time) && instant.time > std::exchange(last, instant.time));
  for (const Stop& stop : head.stops) {
    require_sound(head.find(stop.line) != nullptr && head.find(stop.edition.line) != nullptr && is_time(stop.time) &&
                  stop.size.blocks > 0 && stop.size.blocks <= kMostDiskBlocks &&
                  stop.quota_blocks <= UINT64_MAX / kBlockBytes);
  }
  return head;
}

Bytes Head::encode() const {
  Ledger counted = ledger;
  counted.runs = static_cast<uint32_t>(runs.size());
  counted.lines = static_cast<uint32_t>(lines.size());
  counted.instants = static_cast<uint32_t>(instants.size());
  counted.stops = static_cast<uint32_t>(stops.size());
  Bytes bytes;
  for (const ByteSpan part : {bytes_of(counted), std::as_bytes(std::span(runs)), std::as_bytes(std::span(lines)),
                              std::as_bytes(std::span(instants)), std::as_bytes(std::span(stops))}) {
    append(bytes, part);
  }
  return bytes;
}

uint64_t Head::digest() const { return hash_of(encode()); }

const Line* Head::find(LineId id) const {
  const auto found = std::ranges::lower_bound(lines, id, {}, &Line::id);
  return found != lines.end() && found->id == id ? &*found : nullptr;
}

const Line* Head::line_of(VolumeId volume) const {
  const auto found = std::ranges::find(lines, volume, &Line::volume);
  return found != lines.end() ? &*found : nullptr;
}

std::vector<Edition> Head::ancestry(Edition edition) const {
  std::vector<Edition> editions;
  for (; edition.line; edition = line(edition.line).origin) editions.push_back(edition);
  return editions;
}

// A run's root is written after all that it leads to.
PackId Head::last_pack() const {
  PackId last;
  for (const IndexRun& run : runs) last = std::max(last, run.root.page.pack);
  return last;
}

std::vector<Stop> Head::stops_at(int64_t time) const {
  std::map<LineId, Stop> latest;
  for (const Stop& stop : stops) {
    const int64_t ended = line(stop.line).ended;
    if (!is_snapshot(stop) && stop.time <= time && (ended == 0 || time < ended)) latest[stop.line] = stop;
  }
  std::vector<Stop> found;
  found.reserve(latest.size());
  for (const auto& [id, stop] : latest) found.push_back(stop);
  return found;
}

std::map<LineId, std::vector<Epoch>> Head::needed_versions() const {
  std::map<LineId, std::vector<Epoch>> needed;
  for (const Stop& stop : stops) needed[stop.edition.line].push_back(stop.edition.version);
  for (const Line& each : lines) {
    if (each.ended == 0) needed[each.id].push_back(kLive);
    if (each.origin.line) needed[each.origin.line].push_back(each.origin.version);
  }
  for (auto& [id, versions] : needed) std::ranges::sort(versions);
  return needed;
}

}  // namespace logdisk::replica
