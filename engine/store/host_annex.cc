#include "engine/store/host_annex.h"

#include <unistd.h>

#include <cerrno>
#include <cstdint>
#include <filesystem>
#include <optional>
#include <span>

#include "engine/base/error.h"
#include "engine/base/host_name.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/store/base.h"
#include "engine/store/file_id.h"
#include "engine/store/host_base.h"
#include "engine/store/host_record.h"
#include "engine/store/location.h"
#include "engine/store/log_device.h"
#include "engine/store/log_file.h"
#include "engine/store/staging_files.h"
#include "engine/store/witness.h"

namespace logdisk {
namespace {

class HostAnnex final : public Annex {
 public:
  HostAnnex(const Store::Identity& identity, const std::string& image)
      : store_id_(hash_of(std::as_bytes(std::span(identity.lasting)))),
        identity_(identity),
        image_(is_rbd(image) ? image : std::filesystem::absolute(image).string()),
        files_(identity.on_host, image) {}

  [[nodiscard]] uint64_t store_id() const override { return store_id_; }
  [[nodiscard]] bool tells_copies() const override { return identity_.tells_copies; }
  [[nodiscard]] bool may_be_another_store(const std::string& name) const override {
    if (is_rbd(name)) return name != image_;
    if (const std::optional<FileId> file = FileId::at(name)) return file->text() != identity_.on_host;
    return access(name.c_str(), F_OK) == 0 || errno != ENOENT;
  }
  [[nodiscard]] uint32_t user() const override { return geteuid(); }
  [[nodiscard]] std::string host_name() const override { return logdisk::host_name(); }
  [[nodiscard]] std::string image_name() const override { return image_; }

  std::unique_ptr<SharedMemory> create_memory(uint64_t id) override { return files_.create(id); }
  std::unique_ptr<SharedMemory> open_memory(uint64_t id, uint32_t user) override { return files_.open(id, user); }
  void remove_memory(uint64_t kept) override { files_.remove_all_but(kept); }

  void witness(uint64_t token, uint32_t opening) override { write_witness(token, opening); }
  uint32_t witnessed(uint64_t token) override { return read_witness(token); }

  std::unique_ptr<LogDevice> open_log_device(const std::string& path, Access access) override {
    if (const std::optional<FileId> file = FileId::at(path); file && file->text() == identity_.on_host) {
      throw Error(EINVAL, "the log device '{}' is the image itself; name a file on a faster device", path);
    }
    return open_log_file(path, access);
  }
  std::unique_ptr<LogDevice> create_log_device(const std::string& path, uint64_t bytes) override {
    return create_log_file(path, bytes);
  }

  std::shared_ptr<Base> find_base(const BaseItem& item, uint64_t image_id, const std::string& chosen) override {
    return make_host_base(item, store_id_, image_id, chosen);
  }

  std::string recall(Memo memo, uint64_t image_id) override {
    return read_host_record(store_id_, key_of(memo, image_id)).value_or(HostRecord()).text;
  }
  void remember(Memo memo, uint64_t image_id, const std::string& text) override {
    if (text.empty()) return drop_host_record(store_id_, key_of(memo, image_id));
    if (recall(memo, image_id) != text)
      write_host_record(store_id_, key_of(memo, image_id), {text}, memo == Memo::kBase ? "base" : "replica");
  }

 private:
  static uint64_t key_of(Memo memo, uint64_t image_id) {
    return memo == Memo::kBase ? image_id : memo == Memo::kReplica ? ~image_id : image_id + 1;
  }

  uint64_t store_id_;
  Store::Identity identity_;
  std::string image_;
  StagingFiles files_;
};

}  // namespace

std::unique_ptr<Annex> make_host_annex(Store& store, const std::string& image) {
  return std::make_unique<HostAnnex>(store.identity(), image);
}

}  // namespace logdisk
