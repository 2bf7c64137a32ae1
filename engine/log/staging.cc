#include "engine/log/staging.h"

#include <atomic>
#include <utility>

#include "engine/base/logging.h"
#include "engine/format/format.h"

namespace logdisk {
namespace {

constexpr size_t kChunkBlocks = Staging::kSlotsPerChunk * Record::kBlocks;

// Every store that a killed thread has executed reaches memory, so only the compiler must be kept from reordering.
template <class Value>
void publish(Value& field, Value value) {
  static_assert(sizeof(Value) == sizeof(uint64_t));
  std::atomic_signal_fence(std::memory_order_seq_cst);
  std::atomic_ref(field).store(value, std::memory_order_relaxed);
  std::atomic_signal_fence(std::memory_order_seq_cst);
}

}  // namespace

void Staging::share(std::unique_ptr<SharedMemory> memory, Sequence last, uint64_t checkpoint) {
  head_ = nullptr;
  spare_.clear();
  private_.clear();
  slots_ = 0;
  shared_ = std::move(memory);
  Block* first = shared_->map(0, 1);
  if (first == nullptr) return stop_sharing();
  head_ = &first->as<StagingHead>();
  *head_ = {.applied = LogMark::of(last, 0), .written = last, .checkpoint = checkpoint};
  publish(head_->layout, StagingHead::kLayout);
}

void Staging::reserve(size_t count) {
  while (spare_.size() < count) {
    // Room for every record, so that release() cannot fail.
    spare_.reserve(slots_ + kSlotsPerChunk);
    Block* chunk = allocate_chunk();
    slots_ += kSlotsPerChunk;
    if (is_shared()) publish(head_->slots, uint64_t{slots_});
    for (size_t i = 0; i < kSlotsPerChunk; ++i) spare_.push_back(std::make_unique<Record>(chunk + i * Record::kBlocks));
  }
}

Block* Staging::allocate_chunk() {
  if (is_shared()) {
    if (Block* chunk = shared_->map(StagingHead::kFirstSlot + slots_ * Record::kBlocks, kChunkBlocks)) return chunk;
    stop_sharing();
  }
  return private_.emplace_back(make_bulk_blocks(kChunkBlocks)).get();
}

void Staging::stop_sharing() {
  if (is_shared()) publish(std::exchange(head_, nullptr)->layout, uint64_t{0});
  log(LogLevel::kWarning,
      "shared memory is full, so a crash of the server can now lose writes that were not flushed, and mounts cannot "
      "resume after one; make room in /dev/shm or LOGDISK_STAGING, and restart the server");
}

std::unique_ptr<Record> Staging::take() {
  reserve(1);
  std::unique_ptr<Record> record = std::move(spare_.back());
  spare_.pop_back();
  return record;
}

void Staging::release(std::unique_ptr<Record> record) {
  if (is_shared()) publish(head_->written, record->sequence());
  spare_.push_back(std::move(record));
}

void Staging::note_applied(const Record& last) {
  if (is_shared()) publish(head_->applied, LogMark::of(last.sequence(), last.summary().entry_count));
}

void Staging::note_checkpoint(uint64_t number) {
  if (is_shared()) publish(head_->checkpoint, number);
}

}  // namespace logdisk
