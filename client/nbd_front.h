// Takes requests from one local NBD client: the kernel's driver, or an nbdkit that adds a filter.
#pragma once

#include <optional>
#include <string>

#include "client/connection.h"
#include "client/front.h"
#include "engine/base/descriptor.h"

namespace logdisk::client {

class NbdFront final : public Front {
 public:
  // For the first client that connects to a new Unix socket at `path`.
  NbdFront(const std::string& path, const Export& offer);
  // For a client that needs no handshake.
  explicit NbdFront(Descriptor client);

  [[nodiscard]] int descriptor() const override { return listener_ ? listener_.get() : client_.get(); }
  std::optional<Request> take() override;
  void reply(const Request& request, int error) override;

 private:
  void accept_client();

  Export offer_;
  Descriptor listener_;
  Descriptor client_;  // Blocking, which cannot deadlock because our clients read replies while they send.
};

}  // namespace logdisk::client
