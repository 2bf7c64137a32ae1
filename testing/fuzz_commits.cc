// Recovers an image from a damaged log device. Any Error is fine; a crash, a hang or a huge allocation is not.
// The input is patches of four bytes: which sealed block, an offset in it, and the byte to put there.
#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "disk/open_image.h"
#include "disk/settings.h"
#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/commit_format.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "recovery/roll_forward.h"
#include "testing/rig.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

// A crashed image whose last commits span three records and both zones.
Rig& crashed_sample() {
  static Rig* const rig = [] {
    auto made = std::make_unique<Rig>(Geometry{600, kMinSegmentBlocks, 48},
                                      Settings{.log_device = "log", .log_bytes = 256 * kBlockBytes});
    for (uint32_t tag = 1; tag < 12; ++tag) {
      made->write(uint64_t{tag} * 37, tag, tag % 4 + 3);
      made->engine().zero(uint64_t{tag} * 37 * kBlockBytes, kBlockBytes);
      made->engine().flush();
    }
    made->close();
    return made.release();
  }();
  return *rig;
}

std::vector<Pba> sealed_places(SimStore& device) {
  std::vector<Pba> places{{}};
  for (Pba place; byte_offset(place) < device.size(); ++place) {
    if (device.peek(place).as<Magic>() == kPieceMagic) places.push_back(place);
  }
  return places;
}

bool recover_and_read(Rig& rig) {
  try {
    OpenImage image(rig.store, rig.annex, rig.clock, begin_recovery(rig.store, ""), {.has_clients = false}, 1);
    std::vector<std::byte> data(8 * kBlockBytes);
    image.engine.read(kLive, kBlockBytes * 11 * 37, data);
    return data[kBlockBytes] != std::byte{};
  } catch (const Error&) {
    return false;
  }
}

}  // namespace
}  // namespace logdisk

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {  // NOLINT(readability-identifier-naming)
  using namespace logdisk;
  constexpr size_t kPatchedBytes = 320;
  Rig& rig = crashed_sample();
  SimStore& device = *rig.annex.log_device;
  static const std::vector<Pba> places = sealed_places(device);
  std::vector<Block> originals;
  originals.reserve(places.size());
  for (const Pba place : places) originals.push_back(device.peek(place));
  const auto patch = [&](Pba place, size_t offset, uint8_t value) {
    device.damage(place, [&](Block& block) {
      const Seal head = block.as<Seal>();
      block.bytes[offset] = std::byte{value};
      seal(block, head.magic, head.image_id);
    });
  };
  for (std::span rest(data, size); rest.size() >= 4; rest = rest.subspan(4)) {
    patch(places[rest[0] % places.size()], (rest[1] | rest[2] << 8) % kPatchedBytes, rest[3]);
  }
  // The empty input tests the harness: every block is sealed again, and the last commit must still be found.
  for (size_t i = 0; size == 0 && i < places.size(); ++i) patch(places[i], 0, 0);
  if (!recover_and_read(rig) && size == 0) std::abort();
  for (size_t i = 0; i < places.size(); ++i) device.damage(places[i], [&](Block& block) { block = originals[i]; });
  return 0;
}
