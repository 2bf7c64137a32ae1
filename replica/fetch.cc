#include "replica/fetch.h"

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <future>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/at_exit.h"
#include "engine/base/types.h"
#include "replica/bytes.h"
#include "replica/names.h"

namespace logdisk::replica {
namespace {

// Reading across this much costs about as long as another request.
constexpr uint64_t kLongestGapBytes = kMiB;

void copy_out(const Archive& archive, const Wanted& wanted, ByteSpan unit) {
  const Piece& piece = wanted.piece;
  if (unit.size() != piece.unit_blocks * kBlockBytes)
    throw archive.bad_object(object_name(kPacks, piece.unit.pack.value), "a unit has another size than the index says");
  if (wanted.into != nullptr)
    std::ranges::copy(unit.subspan(piece.slot * kBlockBytes, piece.blocks() * kBlockBytes), wanted.into);
}

uint64_t end_of(const UnitRef& unit) { return uint64_t{unit.offset} + unit.bytes; }

void fetch_range(Archive& archive, std::span<const Wanted> wanted) {
  const UnitRef first = wanted.front().piece.unit;
  if (wanted.back().piece.unit == first) {
    // The next small read often wants the same unit.
    const std::shared_ptr<const Bytes> unit = archive.read_unit(first);
    for (const Wanted& each : wanted) copy_out(archive, each, *unit);
    return;
  }
  uint64_t bytes = 0;
  for (const Wanted& each : wanted) bytes = std::max(bytes, end_of(each.piece.unit) - first.offset);
  const Bytes range = archive.read_pack(first.pack, {first.offset, bytes}, bytes);
  Bytes unit;
  for (UnitRef opened{}; const Wanted& each : wanted) {
    if (std::exchange(opened, each.piece.unit) != each.piece.unit)
      unit = archive.open_unit(opened, ByteSpan(range).subspan(opened.offset - first.offset, opened.bytes));
    copy_out(archive, each, unit);
  }
}

}  // namespace

void fetch_blocks(Archive& archive, std::vector<Wanted> wanted) {
  std::ranges::sort(wanted, {}, [](const Wanted& each) { return each.piece.unit; });
  std::vector<std::span<const Wanted>> ranges;
  for (size_t first = 0, end = 1; first < wanted.size(); first = end++) {
    const auto is_near = [](const UnitRef& last, const UnitRef& next) {
      return next.pack == last.pack && next.offset <= end_of(last) + kLongestGapBytes;
    };
    while (end < wanted.size() && is_near(wanted[end - 1].piece.unit, wanted[end].piece.unit)) ++end;
    ranges.emplace_back(&wanted[first], end - first);
  }
  std::atomic<size_t> next = 0;
  const auto work = [&] {
    // After a failure, the others take no more.
    const AtExit stop([&] { next = ranges.size(); });
    for (size_t i = next++; i < ranges.size(); i = next++) fetch_range(archive, ranges[i]);
  };
  std::vector<std::future<void>> helpers;
  while (helpers.size() + 1 < std::min(ranges.size(), archive.link.width()))
    helpers.push_back(std::async(std::launch::async | std::launch::deferred, work));
  work();
  for (std::future<void>& helper : helpers) helper.get();
}

}  // namespace logdisk::replica
