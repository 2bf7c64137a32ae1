// Reads and collects a damaged replica whose seals are valid. Any Error is fine; a crash, a hang or a huge allocation
// is not. The input is patches of four bytes: which object, an offset in it, and the byte to put there.
#include <array>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "disk/restore_plan.h"
#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/stripe_set.h"
#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "replica/archive.h"
#include "replica/bytes.h"
#include "replica/choice.h"
#include "replica/collector.h"
#include "replica/edition_reader.h"
#include "replica/format.h"
#include "replica/head.h"
#include "replica/holds.h"
#include "replica/index.h"
#include "replica/names.h"
#include "replica/pack_writer.h"
#include "replica/publisher.h"
#include "replica/retention.h"
#include "replica/sealer.h"
#include "replica/verify.h"
#include "testing/rig.h"
#include "testing/sim_service.h"

namespace logdisk {
namespace {

using replica::Bytes;

constexpr replica::Limits kSmall{.pack_bytes = 600, .page_items = 6, .window_blocks = 8, .held_pieces = 64};
constexpr uint64_t kPatchedPack = 1;  // No term has this number.

// A replica with snapshots, a clone, several runs of several levels, and a hold.
struct ReplicaSample {
  ReplicaSample() {
    Rig rig(Geometry{600, kMinSegmentBlocks, 56}, {.replica = {.source = service.source(), .limits = kSmall}});
    for (uint32_t tag = 1; tag < 30; ++tag) {
      rig.write(tag * 37 % 590, tag, tag % 3 + 1);
      if (tag % 12 == 0) rig.snapshot(std::to_string(tag));
      if (tag == 20) rig.write(40, tag, 2, rig.clone("clone", "12"));
      if (tag % 7 == 0) rig.engine().zero(0, 80 * kBlockBytes);
      rig.clock.advance(std::chrono::seconds(1));
      if (tag % 9 == 2) rig.replicator()->send([](uint64_t /*bytes*/) {});
    }
    replica::Archive archive(service.steady_source(), clock);
    head = archive.require_newest_head();
    sealer = archive.sealer();
    for (const replica::IndexRun& run : head.runs) roots.push_back(*archive.read_unit(run.root.page));
  }

  SimService service;
  SimClock clock;
  replica::Head head;
  std::shared_ptr<const replica::Sealer> sealer;
  std::vector<Bytes> roots;
};

void patch(std::span<const uint8_t> input, size_t target, Bytes& bytes) {
  for (; input.size() >= 4; input = input.subspan(4)) {
    if (input[0] % 8U == target) bytes[(input[1] | input[2] << 8) % bytes.size()] = std::byte{input[3]};
  }
}

// The targets are the head, a hold, the head after sealing, and the root page of each run.
void put_patched(const ReplicaSample& sample, std::span<const uint8_t> input, SimService& service) {
  using Place = replica::Sealer::Place;
  replica::Head head = sample.head;
  Bytes& pack = service.objects[replica::object_name(replica::kPacks, kPatchedPack)];
  for (size_t i = 0; i < sample.roots.size(); ++i) {
    Bytes page = sample.roots[i];
    patch(input, 3 + i, page);
    const auto offset = static_cast<uint32_t>(pack.size());
    sample.sealer->seal(page, {Place::kUnit, kPatchedPack, offset}, pack);
    head.runs[i].root.page = {{kPatchedPack}, offset, static_cast<uint32_t>(pack.size() - offset)};
  }
  Bytes plain = head.encode();
  patch(input, 0, plain);
  Bytes& sealed = service.objects[replica::object_name(replica::kHeads, head.ledger.number)];
  sealed.resize(sizeof(replica::Preamble));
  sample.sealer->seal(plain, {Place::kHead, head.ledger.number}, sealed);
  patch(input, 2, sealed);
  Bytes hold;
  replica::append(hold, replica::bytes_of(replica::HoldItem{.head = 1}));
  patch(input, 1, hold);
  sample.sealer->seal(hold, {Place::kHold, 1}, service.objects[replica::object_name(replica::kHolds, 1)]);
}

// Returns whether it found nothing wrong.
bool read_and_collect(SimService& service, Clock& clock) {
  replica::Archive archive(service.steady_source(), clock);
  const replica::Head head = archive.require_newest_head();
  bool sound = replica::verify(archive, head, ignore_progress).problems.empty();
  for (const char* at : {"", "12", "clone"}) {
    sound &= succeeds([&] {
      const replica::Choice choice = replica::choose_point(head, at, clock.wall());
      plan_restore(head, choice, true);
      const replica::Stop& stop = choice.volumes.back().stop;
      const replica::EditionReader reader(archive, head, stop.edition, replica::IndexReader::Pace::kLookUp);
      std::array<Block, 4> blocks;
      reader.read(reader.next_stripe({kStripeBlocks}, {stop.size.blocks}) + 39, blocks);
    });
  }
  replica::Publisher publisher(archive, kSmall, [](const replica::Head& /*head*/) {});
  if (!publisher.claim(head, 1)) return false;
  replica::add_instant(publisher.head, clock.wall() + std::chrono::hours(1), {});
  replica::thin_out(publisher.head, clock.wall(), {});
  for (replica::Collector collector(publisher); collector.step();) continue;
  return sound;
}

}  // namespace

}  // namespace logdisk

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {  // NOLINT(readability-identifier-naming)
  using namespace logdisk;
  static ReplicaSample& sample = *new ReplicaSample;
  SimService service;
  service.objects = sample.service.objects;
  put_patched(sample, {data, size}, service);
  bool sound = false;
  succeeds([&] { sound = read_and_collect(service, sample.clock); });
  // The empty input tests the harness.
  if (size == 0 && !sound) std::abort();
  return 0;
}
