#include "engine/store/rbd/image.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/store/rbd/ceph_error.h"

namespace logdisk::rbd {
namespace {

constexpr uint64_t kSampledObjects = 1024;
constexpr uint64_t kPreferredMaxObjects = uint64_t{1} << 20;

// Object and segment sizes are powers of two, so a segment lies within one object or consists of whole objects. Objects
// are no larger than the default segment, so that discarding a segment deletes its objects.
uint64_t object_bytes_for(uint64_t image_bytes) {
  return std::clamp(std::bit_ceil(image_bytes / kPreferredMaxObjects), kMiB, 4 * kMiB);
}

// The size of one object, asked for now and awaited later.
class SizeQuery {
 public:
  SizeQuery() = default;
  SizeQuery(const SizeQuery&) = delete;
  SizeQuery& operator=(const SizeQuery&) = delete;
  ~SizeQuery() {
    if (started_) rados_aio_wait_for_complete(completion_);
    if (completion_ != nullptr) rados_aio_release(completion_);
  }

  void start(rados_ioctx_t io, const std::string& object) {
    check(rados_aio_create_completion2(nullptr, nullptr, &completion_), kAction);
    check(rados_aio_stat(io, object.c_str(), completion_, &bytes_, nullptr), kAction);
    started_ = true;
  }

  uint64_t await() {
    rados_aio_wait_for_complete(completion_);
    const int result = rados_aio_get_return_value(completion_);
    if (result == -ENOENT) return 0;
    check(result, kAction);
    return bytes_;
  }

 private:
  static constexpr std::string_view kAction = "cannot measure the image";

  rados_completion_t completion_ = nullptr;
  bool started_ = false;
  uint64_t bytes_ = 0;
};

bool has_cache(rbd_image_t image, std::string_view action) {
  std::vector<rbd_config_option_t> options;
  int count = 256;
  int result = -ERANGE;
  while (result == -ERANGE) {
    options.resize(count);
    result = rbd_config_image_list(image, options.data(), &count);
  }
  check(result, action);
  const bool found = std::any_of(options.begin(), options.begin() + count, [](const rbd_config_option_t& option) {
    return std::string_view(option.name) == "rbd_cache" && std::string_view(option.value) != "false";
  });
  rbd_config_image_list_cleanup(options.data(), count);
  return found;
}

}  // namespace

// A cache acknowledges a write before Ceph can refuse it, when it is too late to repeat it. So its writes must wait.
Image::Image(const Pool& pool, const FoundImage& found, bool writable)
    : pool_(pool), io_(pool.open_io(pool.id(), found.caches ? WhenFull::kWait : WhenFull::kTry)) {
  rbd_image_t opened = nullptr;
  const auto open = writable ? rbd_open_by_id : rbd_open_by_id_read_only;
  check(open(io_.get(), found.id.c_str(), &opened, nullptr), "cannot open the image");
  handle_.reset(opened);
}

uint64_t Image::size() const {
  uint64_t bytes = 0;
  check(rbd_get_size(get(), &bytes), "cannot find the image's size");
  return bytes;
}

uint64_t Image::used_bytes() const {
  rbd_image_info_t info{};
  check(rbd_stat(get(), &info, sizeof info), "cannot examine the image");
  std::array<char, 128> prefix{};
  check(rbd_get_block_name_prefix(get(), prefix.data(), prefix.size()), "cannot examine the image");
  const Io data_pool = pool_.open_io(rbd_get_data_pool_id(get()), WhenFull::kTry);

  // Each query stands for the objects up to the next one.
  std::vector<SizeQuery> queries(std::min(info.num_objs, kSampledObjects));
  const auto object = [&](uint64_t query) { return query * info.num_objs / queries.size(); };
  for (size_t i = 0; i < queries.size(); ++i) {
    queries[i].start(data_pool.get(), fmt::format("{}.{:016x}", prefix.data(), object(i)));
  }
  uint64_t bytes = 0;
  for (size_t i = 0; i < queries.size(); ++i) bytes += queries[i].await() * (object(i + 1) - object(i));
  return bytes;
}

std::optional<FoundImage> find_image(const Pool& pool, const ImageName& name) {
  const std::string action = fmt::format("cannot open '{}'", name.full);
  rbd_image_t opened = nullptr;
  const int result = rbd_open_read_only(pool.io(), name.image.c_str(), &opened, nullptr);
  if (result == -ENOENT) return std::nullopt;
  check(result, action);
  const std::unique_ptr<void, decltype(&rbd_close)> image(opened, rbd_close);
  std::array<char, 128> id{};
  uint64_t features = 0;
  check(rbd_get_id(image.get(), id.data(), id.size()), action);
  check(rbd_get_features(image.get(), &features), action);
  return FoundImage{id.data(), rbd_get_data_pool_id(image.get()), (features & RBD_FEATURE_EXCLUSIVE_LOCK) != 0,
                    has_cache(image.get(), action)};
}

bool create_image(const Pool& pool, const ImageName& name, uint64_t bytes) {
  const uint64_t object_bytes = object_bytes_for(bytes);
  int order = std::countr_zero(object_bytes);
  const int result =
      rbd_create3(pool.io(), name.image.c_str(), bytes, RBD_FEATURE_LAYERING, &order, object_bytes, /*stripe_count=*/1);
  if (result == -EEXIST) return false;
  check(result, fmt::format("cannot create '{}'", name.full));
  return true;
}

void remove_image(const Pool& pool, const ImageName& name) {
  const int result = rbd_remove(pool.io(), name.image.c_str());
  if (result == -EBUSY) {
    throw Error(EBUSY, "'{}' is in use; stop the clients that `rbd status {}/{}` lists", name.full, name.pool,
                name.image);
  }
  if (result == -ENOTEMPTY) {
    throw Error(ENOTEMPTY, "'{}' has RBD snapshots; remove them with `rbd snap purge {}/{}`", name.full, name.pool,
                name.image);
  }
  if (result != -ENOENT) check(result, fmt::format("cannot overwrite '{}'", name.full));
}

}  // namespace logdisk::rbd
