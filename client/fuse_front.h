// Offers the disk as the file "disk" in a FUSE file system, and takes requests from that.
// The kernel caches reads. A write returns only once the server has answered it.
#pragma once

#include <sys/stat.h>

#include <cstdint>
#include <ctime>
#include <memory>
#include <optional>
#include <string>

#include "client/connection.h"
#include "client/front.h"
#include "client/protocol.h"

struct fuse_buf;  // NOLINT(readability-identifier-naming): libfuse names it.
struct fuse_req;
struct fuse_session;

namespace logdisk::client {

class FuseFront final : public Front {
 public:
  // Mounts on `folder`, which the client commands unmount. The file is `offer.bytes` of the disk, from `start`.
  FuseFront(const std::string& folder, const Export& offer, uint64_t start);
  FuseFront(const FuseFront&) = delete;
  FuseFront& operator=(const FuseFront&) = delete;
  ~FuseFront() override;

  [[nodiscard]] int descriptor() const override;
  std::optional<Request> take() override;
  void reply(const Request& request, int error) override;

 private:
  struct Operations;  // What libfuse calls from within take().

  [[nodiscard]] struct stat attributes(uint64_t inode) const;
  // How many of these bytes lie within the file.
  [[nodiscard]] uint64_t within(uint64_t offset, uint64_t bytes) const;
  // Makes the request that take() will return. `bytes` must fit in 32 bits.
  Request& pass_on(fuse_req* call, Command command, uint64_t offset, uint64_t bytes);

  Export offer_;
  uint64_t start_;
  time_t mounted_at_ = time(nullptr);
  std::unique_ptr<fuse_session, void (*)(fuse_session*)> session_;
  std::unique_ptr<fuse_buf> message_;
  std::optional<Request> taken_;
};

}  // namespace logdisk::client
