#include "cleaner/rehash.h"

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/types.h"
#include "engine/cleaner_access.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/survey.h"
#include "engine/tables/recent_changes.h"

namespace logdisk {
namespace {

// The cleaner can move a block into a segment that a pass has already visited, so passes repeat. Give up after this
// many in a row without progress.
constexpr int kMostIdlePasses = 4;

class Rehash {
 public:
  Rehash(Engine& engine, Lock& lock, const Progress& progress)
      : engine_(engine), lock_(lock), progress_(progress), total_(left()) {}

  void run() REQUIRES(engine_lock) {
    const auto has_crc = [](const PagePointer& page) { return is_crc(page.checksum); };
    engine_.rewrite_pages(lock_, has_crc, [&]() REQUIRES(engine_lock) { pause(); });
    for (int idle = 0; left() > damaged_ && idle < kMostIdlePasses;) {
      const uint64_t before = left();
      pass();
      idle = left() < before ? 0 : idle + 1;
    }
  }

 private:
  [[nodiscard]] uint64_t left() const REQUIRES(engine_lock) { return engine_.tables().totals.crc_blocks; }

  void pass() REQUIRES(engine_lock) {
    const Geometry& geometry = engine_.geometry();
    damaged_ = 0;
    for (SegmentId id = geometry.first_segment(); id.value < engine_.tables().segments.touched() && left() > 0; ++id) {
      for (uint64_t done = 0; done < geometry.segment_blocks && engine_.tables().segments[id].used > 0;
           done += kSurveyBlocks) {
        rehash_from(geometry.start_of(id) + done);
        pause();
      }
    }
  }

  void rehash_from(Pba first) REQUIRES(engine_lock) {
    const Survey found = engine_.survey(lock_, first);
    const Moment surveyed = engine_.tables().changes.now();
    const uint64_t reuses = engine_.tables().segments.reuses();
    std::vector<Fetch> fetches;
    for (const Version& version : found.occupants) {
      if (!is_crc(version.checksum) || engine_.log().staged(version.place) != nullptr) continue;
      fetches.push_back({version, &memory_[fetches.size()]});
    }
    if (fetches.empty()) return;
    const std::vector<Entry> hashed = hash(fetches);

    std::vector<Entry> entries;
    std::vector<Version> damaged;
    const auto choose = [&]() REQUIRES(engine_lock) {
      entries.clear();
      damaged.clear();
      const RecentChanges::Found changes = engine_.tables().changes.since(surveyed);
      for (size_t i = 0; i < fetches.size(); ++i) {
        const Version& was = fetches[i].version;
        if (changes.contains(was.lba) && engine_.tables().segments.reused_since(reuses, was.place)) continue;
        const std::optional<Version> now = engine_.version_at(was.lba, was.place);
        if (!now || !is_crc(now->checksum)) continue;
        fetches[i].outcome == Fetch::Outcome::kGood ? entries.push_back(hashed[i]) : damaged.push_back(was);
      }
    };
    do {
      engine_.load(lock_, choose);
    } while (!entries.empty() && !engine_.admit(lock_, {}, entries));
    if (!entries.empty()) engine_.commit(entries);
    damaged_ += damaged.size();
    for (const Version& block : damaged) engine_.count_bad_block(block);
  }

  // Reads the blocks, and returns an entry for each.
  std::vector<Entry> hash(std::span<Fetch> fetches) REQUIRES(engine_lock) {
    const Unlocked unlocked(lock_);
    engine_.fetch_all(fetches);
    std::vector<Entry> entries;
    for (const auto& [version, memory, outcome] : fetches) {
      const Checksum checksum = data_checksum(engine_.image_id(), version.lba, memory->data());
      entries.push_back(Entry::of_block(EntryKind::kRehash, version.lba, version.place, checksum));
    }
    return entries;
  }

  void pause() REQUIRES(engine_lock) {
    while (!engine_.admit(lock_, {})) continue;
    engine_.yield(lock_);
    const uint64_t done = excess(total_, left());
    const Unlocked unlocked(lock_);
    progress_(done * kBlockBytes, total_ * kBlockBytes);
  }

  CleanerAccess engine_;
  Lock& lock_;
  const Progress& progress_;
  const uint64_t total_;
  uint64_t damaged_ = 0;  // Blocks found damaged in this pass.
  Blocks memory_ = make_blocks(kSurveyBlocks);
};

}  // namespace

void rehash_all(Engine& engine, Lock& lock, const Progress& progress) { Rehash(engine, lock, progress).run(); }

}  // namespace logdisk
