#include "replica/restored_base.h"

#include <fmt/core.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <utility>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"
#include "engine/base/padded_text.h"
#include "engine/base/stripe_set.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "replica/archive.h"
#include "replica/edition_reader.h"
#include "replica/format.h"
#include "replica/head.h"
#include "replica/holds.h"
#include "replica/index.h"
#include "replica/names.h"

namespace logdisk::replica {
namespace {

// Scattered blocks lie in many packs, and each window costs a request to each of those.
constexpr uint64_t kWindowBlocks = 64 * kMiB / kBlockBytes;

class RestoredBase final : public Base {
 public:
  RestoredBase(const BaseItem& item, Source source, Clock& clock, std::function<void()> opened)
      : item_(item), source_(std::move(source)), clock_(clock), on_opened_(std::move(opened)) {}

  void read(Lba first, std::span<Block> blocks) override {
    use([&](Opened& opened) { opened.reader->read(first, blocks); });
  }

  void read_in_bulk(Lba first, std::span<Block> blocks) override {
    const MutexLock lock(window_mutex_);
    if (!window_ || first < window_start_ || first + blocks.size() > window_start_ + kWindowBlocks) {
      Blocks memory = window_ ? std::move(window_) : make_blocks(kWindowBlocks);
      // What fails may lie beyond the blocks that are wanted.
      if (!succeeds([&] { read(first, {memory.get(), kWindowBlocks}); })) return read(first, blocks);
      window_ = std::move(memory);
      window_start_ = first;
    }
    std::copy_n(&window_[first - window_start_], blocks.size(), blocks.begin());
  }

  Lba skip_holes(Lba from, Lba end) override {
    Lba next;
    use([&](Opened& opened) { next = opened.reader->next_stripe(stripe_of(from), end); });
    return std::max(from, next);
  }

  void verify() override {
    use([](Opened& /*opened*/) {});
  }

  void require_still_there() override {
    use([&](Opened& opened) { opened.archive.read_head(item_.restored.head); });
  }

  [[nodiscard]] bool is_replica() const override { return true; }

  void disconnect() override {
    use([](Opened& opened) { opened.archive.link.reconnect(); });
  }

  void cancel() override {
    cancelled_ = true;
    const MutexLock lock(state_mutex_);
    if (opened_) opened_->archive.link.set_deadline({});
  }

  void release() override {
    try {
      use([&](Opened& opened) { remove_hold(opened.archive, item_.restored.hold); });
    } catch (const Error& error) {
      log(LogLevel::kWarning, fmt::format("{}; remove the replica's {} by hand, since nothing needs it now",
                                          error.cause(), object_name(kHolds, item_.restored.hold)));
    }
  }

  [[nodiscard]] std::string source() const override { return source_.location; }

  [[nodiscard]] std::string failure() const override {
    const MutexLock lock(state_mutex_);
    return failure_;
  }

 private:
  struct Opened {
    Opened(const Source& source, Clock& clock) : archive(source, clock) {}

    Archive archive;
    std::optional<EditionReader> reader;
  };

  void use(const std::function<void(Opened&)>& work) {
    std::string failure;
    try {
      work(open());
    } catch (const Error& error) {
      failure = fmt::format("the disk has not all arrived from its replica, which cannot be read: {}", error.what());
    }
    const MutexLock lock(state_mutex_);
    failure_ = failure;
    if (!failure.empty()) throw Error(kBaseError, "{}", failure);
  }

  Opened& open() {
    const MutexLock turn(opening_mutex_);
    Opened& opened = connect();
    if (opened.reader) return opened;
    const RestoredView& view = item_.restored;
    const Head head = opened.archive.read_head(view.head);
    if (opened.archive.sealer()->preamble().replica_id != view.replica_id || head.find({view.line}) == nullptr)
      throw Error(ESTALE, "'{}' is another replica; give base= naming the one that the image was restored from",
                  source_.location);
    opened.reader.emplace(opened.archive, head, Edition{{view.line}, view.version}, IndexReader::Pace::kLookUp);
    on_opened_();
    return opened;
  }

  Opened& connect() {
    if (source_.location.empty()) {
      throw Error(
          EPERM,
          "it says that this is '{}', but nobody here has agreed to that for this copy of the image; if you trust "
          "it, serve the image once with base= naming it, and any replica-key=",
          text_of(item_.source));
    }
    const MutexLock lock(state_mutex_);
    if (!opened_) opened_ = std::make_unique<Opened>(source_, clock_);
    if (cancelled_) opened_->archive.link.set_deadline({});
    return *opened_;
  }

  const BaseItem item_;
  const Source source_;
  Clock& clock_;
  const std::function<void()> on_opened_;
  std::atomic<bool> cancelled_ = false;

  Mutex window_mutex_;  // Taken first.
  Blocks window_ GUARDED_BY(window_mutex_);
  Lba window_start_ GUARDED_BY(window_mutex_);
  Mutex opening_mutex_;
  mutable Mutex state_mutex_;  // Taken last, even after the engine's lock.
  std::unique_ptr<Opened> opened_ GUARDED_BY(state_mutex_);
  std::string failure_ GUARDED_BY(state_mutex_);
};

}  // namespace

std::shared_ptr<Base> make_restored_base(const BaseItem& item, Source source, Clock& clock,
                                         std::function<void()> opened) {
  return std::make_shared<RestoredBase>(item, std::move(source), clock, std::move(opened));
}

}  // namespace logdisk::replica
