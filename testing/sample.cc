#include "testing/sample.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <cstring>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "cleaner/cleaner.h"
#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "testing/rig.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

constexpr uint64_t kMaxSampleBytes = 64 * kMiB;

std::unique_ptr<Rig> make_sample() {
  auto rig = std::make_unique<Rig>(Geometry{600, kMinSegmentBlocks, 56});
  const auto clean = [&] {
    Lock lock = rig->lock();
    rig->image().cleaner.step(lock, Mood::kThorough);
  };
  for (uint32_t tag = 1; tag < 40; ++tag) {
    rig->write(tag * 37 % 590, tag, 1);
    if (tag % 10 == 0) rig->snapshot(std::to_string(tag / 10));
    if (tag % 4 == 0) rig->write(0, tag, 4);
  }
  // Enough versions and lifetimes to give both trees an inner node.
  rig->snapshot("full");
  rig->engine().zero(0, 600 * kBlockBytes);
  rig->snapshot("empty");
  for (int round = 0; rig->tables().deaths.head().pages < 3; ++round) {
    rig->rollback(round % 2 == 0 ? "full" : "empty");
    rig->snapshot(fmt::format("round {}", round));
  }
  rig->rollback("full");
  // A chain of clones, of which the first two become remnants.
  for (const auto& [name, source] : {std::pair{"first", "3"}, {"second", "first"}, {"child", "second"}}) {
    rig->write(std::string_view(name).size(), 97, 3, rig->clone(name, source));
  }
  rig->snapshot("of all", kEveryVolume);
  rig->delete_volume("first");
  rig->checkpoint();
  clean();
  rig->checkpoint();

  rig->snapshot("a name that takes two entries");
  rig->engine().zero(0, 8 * kBlockBytes);
  rig->write(1, 98);
  rig->rollback("a name that takes two entries");
  rig->delete_snapshot("1");
  rig->write(2, 96, 2, rig->clone("new", "child"));
  rig->snapshot("own", rig->create_volume("empty-one", 40));
  rig->delete_volume("second");
  Lock lock = rig->lock();
  while (rig->image().pruner.step(lock)) continue;
  lock.unlock();
  clean();
  lock.lock();
  rig->image().pins.take(rig->engine().volumes().all());
  rig->engine().cuts().set_marks({1, 2});
  lock.unlock();
  rig->write(300, 99, 16);
  rig->engine().flush();
  return rig;
}

SimStore& sample() {
  static Rig* const rig = make_sample().release();
  return rig->store;
}

}  // namespace

SampleStore::SampleStore() : bytes_(sample().size()) {}

void SampleStore::read(std::span<const Transfer> batch) {
  for (const Transfer& transfer : batch) {
    require_within(transfer);
    for (uint64_t done = 0; done < transfer.bytes; done += kBlockBytes) {
      std::memcpy(transfer.data + done, peek({(transfer.offset + done) / kBlockBytes}).data(), kBlockBytes);
    }
  }
}

void SampleStore::write(std::span<const Transfer> batch, WriteMode /*mode*/) {
  for (const Transfer& transfer : batch) {
    require_within(transfer);
    for (uint64_t done = 0; done < transfer.bytes; done += kBlockBytes) {
      std::memcpy(edit({(transfer.offset + done) / kBlockBytes}).data(), transfer.data + done, kBlockBytes);
    }
  }
}

void SampleStore::grow(uint64_t bytes) {
  if (bytes > kMaxSampleBytes) throw Error(EFBIG, "the sample cannot grow so much");
  bytes_ = std::max(bytes_, bytes);
}

const Block& SampleStore::peek(Pba place) const {
  static const uint64_t original_bytes = sample().size();
  static constexpr Block kUnwritten{};
  if (const auto found = changed_.find(place); found != changed_.end()) return found->second[0];
  return byte_offset(place) < original_bytes ? sample().peek(place) : kUnwritten;
}

Block& SampleStore::edit(Pba place) {
  if (!is_changed(place)) {
    Blocks copy = make_blocks(1);
    copy[0] = peek(place);
    changed_.emplace(place, std::move(copy));
  }
  return changed_[place][0];
}

void SampleStore::require_within(const Transfer& transfer) const {
  if (transfer.offset > bytes_ || transfer.bytes > bytes_ - transfer.offset) {
    throw Error(EIO, "{} bytes at {} lie outside the sample", transfer.bytes, transfer.offset);
  }
}

}  // namespace logdisk
