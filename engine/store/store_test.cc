// The contract in store.h, held against every kind of store.
// Device/* needs root. Rbd/* needs a cluster, so ci/e2e/test_rbd.py runs it.
#include "engine/store/store.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <gtest/gtest.h>
#include <linux/loop.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <future>
#include <memory>
#include <random>
#include <string>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/store/location.h"
#include "testing/expect.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

constexpr uint64_t kStoreBytes = 16 * kMiB;
constexpr uint64_t kDeviceBytes = 2 * kStoreBytes;
constexpr size_t kBlocksPerMiB = kMiB / kBlockBytes;

enum class Kind { kFile, kDevice, kSimulated, kRbd };

// The name of an image that does not exist yet, or of a blank device.
class StorePlace {
 public:
  explicit StorePlace(Kind kind) {
    const std::string unique = fmt::format("logdisk-store-{:x}-{:x}", getpid(), std::random_device()());
    if (kind == Kind::kRbd) {
      if (secure_getenv("CEPH_CONF") == nullptr) {
        throw Error(EINVAL, "these tests need a throwaway cluster; run `ci/ceph/cluster up DIR` and set CEPH_CONF");
      }
      name_ = "rbd:rbd/" + unique;
    } else if (kind != Kind::kSimulated) {
      const char* folder = secure_getenv("LOGDISK_TEST_FOLDER");
      name_ = file_ = fmt::format("{}/{}", folder != nullptr ? folder : "/var/tmp", unique);
      if (kind == Kind::kDevice) attach_loop_device();
    }
  }
  StorePlace(const StorePlace&) = delete;
  StorePlace& operator=(const StorePlace&) = delete;
  ~StorePlace() { unlink(file_.c_str()); }

  [[nodiscard]] const std::string& name() const { return name_; }

 private:
  // The kernel detaches it when loop_ closes, even after a crash.
  void attach_loop_device() {
    const Descriptor backing(open(file_.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
    if (!backing || unlink(file_.c_str()) != 0 || ftruncate(backing.get(), kDeviceBytes) != 0) {
      throw system_error(errno, file_);
    }
    const Descriptor control(open("/dev/loop-control", O_RDWR | O_CLOEXEC));
    const loop_config config{.fd = static_cast<uint32_t>(backing.get()), .info = {.lo_flags = LO_FLAGS_AUTOCLEAR}};
    for (int attempt = 0; control && attempt < 100; ++attempt) {
      name_ = fmt::format("/dev/loop{}", ioctl(control.get(), LOOP_CTL_GET_FREE));
      loop_ = Descriptor(open(name_.c_str(), O_RDWR | O_CLOEXEC));
      if (loop_ && ioctl(loop_.get(), LOOP_CONFIGURE, &config) == 0) return;
      if (errno != EBUSY) break;
    }
    throw Error(errno, "{}; run these tests as root", system_error(errno, "cannot make a loop device").what());
  }

  std::string name_;
  std::string file_;
  Descriptor loop_;
};

using Data = std::vector<Block>;

Data random_data(size_t blocks, uint64_t seed) {
  std::mt19937_64 random(seed);
  Data data(blocks);
  for (Block& block : data) std::ranges::generate(block.as<std::array<uint64_t, kBlockBytes / 8>>(), std::ref(random));
  return data;
}

std::vector<Transfer> whole(uint64_t offset, Data& data) {
  return {{offset, data.front().data(), data.size() * kBlockBytes}};
}

Data put(Store& store, uint64_t offset, size_t blocks, uint64_t seed, WriteMode mode = WriteMode::kPlain) {
  Data data = random_data(blocks, seed);
  store.write(whole(offset, data), mode);
  return data;
}

testing::AssertionResult same(const Data& found, const Data& expected) {
  for (size_t i = 0; i < expected.size(); ++i) {
    if (found.at(i).bytes != expected[i].bytes) return testing::AssertionFailure() << "block " << i << " differs";
  }
  return testing::AssertionSuccess();
}

testing::AssertionResult holds(Store& store, uint64_t offset, const Data& expected) {
  Data found = random_data(expected.size(), UINT64_MAX);
  store.read(whole(offset, found));
  return same(found, expected);
}

class StoreContract : public testing::TestWithParam<Kind> {
 protected:
  StorePlace place{GetParam()};
  std::unique_ptr<Store> store = GetParam() == Kind::kSimulated ? std::make_unique<SimStore>(kStoreBytes)
                                                                : create_store(place.name(), kStoreBytes, false);
};

TEST_P(StoreContract, StartsWritableAndBlank) {
  EXPECT_TRUE(store->writable());
  EXPECT_GE(store->size(), kStoreBytes);
  EXPECT_TRUE(holds(*store, 0, Data(kStoreBytes / kBlockBytes)));
}

TEST_P(StoreContract, ReadsBackBothKindsOfWriteAtBothEnds) {
  const uint64_t last = store->size() - kBlockBytes;
  const Data plain = put(*store, 0, 1, 1);
  const Data durable = put(*store, last, 1, 2, WriteMode::kDurable);
  EXPECT_TRUE(holds(*store, 0, plain));
  EXPECT_TRUE(holds(*store, last, durable));
}

TEST_P(StoreContract, OverwritesOnlyTheRangeGiven) {
  Data expected = put(*store, 0, 8 * kBlocksPerMiB, 1);
  const size_t first = kBlocksPerMiB - 1;
  std::ranges::copy(put(*store, first * kBlockBytes, 5 * kBlocksPerMiB + 2, 2), expected.begin() + first);
  EXPECT_TRUE(holds(*store, 0, expected));
}

TEST_P(StoreContract, AcceptsAnEmptyBatch) {
  EXPECT_NO_THROW(store->write({}, WriteMode::kDurable));
  EXPECT_NO_THROW(store->read({}));
}

// More parts than one vectored system call takes.
TEST_P(StoreContract, JoinsNeighboursFromScatteredMemory) {
  Data data = random_data(1500, 1);
  Data found(data.size());
  const auto backwards = [](Data& memory) {
    std::vector<Transfer> batch;
    for (size_t i = 0; i < memory.size(); ++i) add_block(batch, {i}, memory[memory.size() - 1 - i].data());
    return batch;
  };
  store->write(backwards(data), WriteMode::kPlain);
  store->read(backwards(found));
  EXPECT_TRUE(same(found, data));
  EXPECT_TRUE(holds(*store, 0, Data(data.rbegin(), data.rend())));
}

// More I/Os than any store keeps in flight.
TEST_P(StoreContract, RunsALargeScatteredBatch) {
  Data data = random_data(600, 1);
  Data found(data.size());
  Data expected(2 * data.size());
  std::vector<Transfer> writes;
  std::vector<Transfer> reads;
  for (size_t i = 0; i < data.size(); ++i) {
    const Pba spot{2 * (i * 7 % data.size())};
    add_block(writes, spot, data[i].data());
    add_block(reads, spot, found[i].data());
    expected[spot.value] = data[i];
  }
  store->write(writes, WriteMode::kDurable);
  store->read(reads);
  EXPECT_TRUE(same(found, data));
  EXPECT_TRUE(holds(*store, 0, expected));
}

TEST_P(StoreContract, FailsAReadPastTheEndAndCarriesOn) {
  Data data = put(*store, 0, 2, 1);
  Data found(2);
  EXPECT_THROW(store->read(whole(store->size() - kBlockBytes, found)), Error);
  EXPECT_TRUE(holds(*store, 0, data));
}

// More reads than any queue keeps in flight, waited for out of order.
TEST_P(StoreContract, AQueueReadsInTheBackgroundAndABadReadFailsAlone) {
  const Data data = put(*store, 0, 600, 1);
  Data found(data.size());
  Data beyond(2);
  const std::unique_ptr<ReadQueue> queue = store->make_read_queue();
  ASSERT_NE(queue, nullptr);
  std::vector<ReadQueue::Batch> batches(data.size() / 2);
  ReadQueue::Batch bad;
  queue->add(whole(store->size() - kBlockBytes, beyond), bad);
  for (size_t i = 0; i < batches.size(); ++i) {
    std::vector<Transfer> reads;
    for (const size_t block : {i, data.size() - 1 - i}) add_block(reads, {block}, found[block].data());
    queue->add(reads, batches[i]);
  }
  queue->submit();
  for (auto batch = batches.rbegin(); batch != batches.rend(); ++batch) {
    queue->wait(*batch);
    EXPECT_TRUE(queue->has_ended(*batch) && !batch->failed);
  }
  queue->wait(bad);
  EXPECT_TRUE(bad.failed);
  EXPECT_TRUE(same(found, data));
}

TEST_P(StoreContract, AllocatingKeepsTheContents) {
  const Data data = put(*store, kMiB, 4, 1);
  EXPECT_TRUE(store->allocate(0, 4 * kMiB));
  EXPECT_TRUE(holds(*store, kMiB, data));
}

TEST_P(StoreContract, DiscardSparesItsNeighboursAndTheRangeCanBeReused) {
  const Data data = put(*store, 0, 4 * kBlocksPerMiB, 1);
  const size_t first = kBlocksPerMiB / 4;
  const size_t end = 3 * kBlocksPerMiB - first;
  store->discard(first * kBlockBytes, (end - first) * kBlockBytes);
  store->sync();
  EXPECT_TRUE(holds(*store, 0, Data(data.begin(), data.begin() + first)));
  EXPECT_TRUE(holds(*store, end * kBlockBytes, Data(data.begin() + end, data.end())));
  ASSERT_TRUE(store->allocate(kMiB, kMiB));
  EXPECT_TRUE(holds(*store, kMiB, put(*store, kMiB, kBlocksPerMiB, 2)));
}

TEST_P(StoreContract, DiscardReturnsSpaceUnlessTheSizeIsFixed) {
  ASSERT_TRUE(store->allocate(0, 8 * kMiB));
  put(*store, 0, 8 * kBlocksPerMiB, 1);
  store->sync();
  const uint64_t before = store->host_bytes();
  EXPECT_GE(before, 8 * kMiB);
  store->discard(kMiB, 5 * kMiB);
  store->sync();
  const double returned_bytes = GetParam() == Kind::kDevice ? 0 : 5 * kMiB;
  // A file system may need a block to describe the hole.
  EXPECT_NEAR(static_cast<double>(before - store->host_bytes()), returned_bytes, 64 * kKiB);
}

TEST_P(StoreContract, GrowsButNeverShrinks) {
  const Data data = put(*store, kStoreBytes - kBlockBytes, 1, 1);
  store->grow(kDeviceBytes);
  store->grow(kMiB);
  EXPECT_EQ(store->size(), kDeviceBytes);
  EXPECT_TRUE(holds(*store, kStoreBytes - kBlockBytes, data));
  EXPECT_TRUE(holds(*store, kDeviceBytes - kBlockBytes, put(*store, kDeviceBytes - kBlockBytes, 1, 2)));
  EXPECT_EQ(error_of([&] { store->grow(2 * kDeviceBytes); }), GetParam() == Kind::kDevice ? ENOSPC : 0);
}

TEST_P(StoreContract, ServesManyThreads) {
  const auto work = [&](uint64_t thread) {
    for (uint64_t round = 0; round < 10; ++round) {
      const uint64_t offset = thread * 16 * kBlockBytes;
      const WriteMode mode = round % 2 == 0 ? WriteMode::kPlain : WriteMode::kDurable;
      EXPECT_TRUE(holds(*store, offset, put(*store, offset, 16, thread * 100 + round, mode)));
      store->sync();
    }
  };
  std::vector<std::future<void>> threads(8);
  for (size_t i = 0; i < threads.size(); ++i) threads[i] = std::async(std::launch::async, work, i);
  for (std::future<void>& thread : threads) thread.get();
}

// The part of the contract that needs a name, which a simulated store lacks.
class OpeningContract : public StoreContract {
 protected:
  [[nodiscard]] int opening_error(Access access) const {
    return error_of([&] { open_store(place.name(), {access}); });
  }
};

TEST_P(OpeningContract, KeepsDataAndSizeWhenReopened) {
  store->grow(kDeviceBytes);
  const Data data = put(*store, kStoreBytes, 300, 1);
  store->sync();
  for (const Access access : {Access::kRead, Access::kWrite, Access::kWriteIfAllowed}) {
    store.reset();
    store = open_store(place.name(), {access});
    EXPECT_EQ(store->writable(), access != Access::kRead);
    EXPECT_EQ(store->size(), kDeviceBytes);
    EXPECT_TRUE(holds(*store, kStoreBytes, data));
  }
}

TEST_P(OpeningContract, AWriterExcludesEverybody) {
  for (const Access access : {Access::kRead, Access::kWrite, Access::kWriteIfAllowed}) {
    EXPECT_EQ(opening_error(access), EBUSY);
  }
  EXPECT_EQ(error_of([&] { create_store(place.name(), kStoreBytes, true); }), EBUSY);
}

TEST_P(OpeningContract, AReaderExcludesWritersAndCannotWrite) {
  store.reset();
  store = open_store(place.name(), {Access::kRead});
  EXPECT_EQ(opening_error(Access::kWrite), EBUSY);
  // The kernel's claim on a device is always exclusive.
  EXPECT_EQ(opening_error(Access::kRead), GetParam() == Kind::kDevice ? EBUSY : 0);
  EXPECT_NO_THROW(store->sync());
  EXPECT_THROW(put(*store, 0, 1, 1), Error);
}

TEST_P(OpeningContract, OverwritesAnImageOnlyIfForced) {
  Block block{};
  block.as<Magic>() = kSuperblockMagic;
  store->write_block(kSuperblockPlaces[0], block);
  store->sync();
  store.reset();
  EXPECT_EQ(error_of([&] { create_store(place.name(), kStoreBytes, false); }), EEXIST);
  EXPECT_TRUE(holds(*open_store(place.name(), {}), 0, {block}));
  EXPECT_EQ(create_store(place.name(), kDeviceBytes, true)->size(), kDeviceBytes);
}

TEST_P(OpeningContract, ReportsAMissingImage) {
  EXPECT_EQ(error_of([&] { open_store(place.name() + "-missing", {}); }), ENOENT);
}

TEST_P(OpeningContract, HasAShortIdentityOfItsOwn) {
  const StorePlace other(GetParam());
  const std::unique_ptr<Store> other_store = create_store(other.name(), kStoreBytes, false);
  const std::string identity = store_identity(place.name());
  EXPECT_EQ(identity, store_identity(place.name()));
  EXPECT_NE(identity, store_identity(other.name()));
  EXPECT_LT(identity.size(), 60);
  EXPECT_EQ(identity.find('/'), std::string::npos);
}

TEST_P(OpeningContract, TakeoverFencesTheOwnerOrIsRefused) {
  const Data data = put(*store, 0, 1, 1, WriteMode::kDurable);
  const std::string identity = store_identity(place.name());
  const OpenOptions takeover{.takeover = true};
  if (GetParam() != Kind::kRbd) {
    EXPECT_EQ(error_of([&] { open_store(place.name(), takeover); }), EINVAL);
    return;
  }
  const std::unique_ptr<Store> successor = open_store(place.name(), takeover);
  EXPECT_TRUE(holds(*successor, 0, data));
  EXPECT_EQ(error_of([&] { put(*store, 0, 1, 2); }), EIO);
  EXPECT_EQ(error_of([&] { store->sync(); }), EIO);
  EXPECT_EQ(error_of([&] { store->discard(0, kMiB); }), EIO);
  store.reset();
  EXPECT_TRUE(holds(*successor, 0, data));
  EXPECT_EQ(opening_error(Access::kWrite), EBUSY) << "the fenced owner must not release its successor's lock";
  EXPECT_NE(store_identity(place.name()), identity);
}

INSTANTIATE_TEST_SUITE_P(File, StoreContract, testing::Values(Kind::kFile));
INSTANTIATE_TEST_SUITE_P(Device, StoreContract, testing::Values(Kind::kDevice));
INSTANTIATE_TEST_SUITE_P(Simulated, StoreContract, testing::Values(Kind::kSimulated));
INSTANTIATE_TEST_SUITE_P(Rbd, StoreContract, testing::Values(Kind::kRbd));
INSTANTIATE_TEST_SUITE_P(File, OpeningContract, testing::Values(Kind::kFile));
INSTANTIATE_TEST_SUITE_P(Device, OpeningContract, testing::Values(Kind::kDevice));
INSTANTIATE_TEST_SUITE_P(Rbd, OpeningContract, testing::Values(Kind::kRbd));

}  // namespace
}  // namespace logdisk
