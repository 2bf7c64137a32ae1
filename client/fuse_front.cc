#include "client/fuse_front.h"

#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cerrno>
#include <cstddef>
#include <cstdlib>
#include <cstring>
#include <string_view>
#include <utility>

#include "engine/base/error.h"

namespace logdisk::client {
namespace {

constexpr fuse_ino_t kDiskInode = FUSE_ROOT_ID + 1;
constexpr const char* kDiskName = "disk";

// The name must never expire. If this program were killed, the kernel would then call the file deleted, and the client
// commands would not recognize its loop device.
constexpr double kForeverSeconds = 1e9;

}  // namespace

struct FuseFront::Operations {
  static FuseFront& front(fuse_req_t call) { return *static_cast<FuseFront*>(fuse_req_userdata(call)); }

  static void init(void* /*front*/, fuse_conn_info* kernel) {
    // Otherwise each read that follows a write first asks for the attributes.
    kernel->want &= ~FUSE_CAP_AUTO_INVAL_DATA;
  }

  static void lookup(fuse_req_t call, fuse_ino_t /*folder*/, const char* name) {
    const fuse_entry_param entry{.ino = kDiskInode,
                                 .attr = front(call).attributes(kDiskInode),
                                 .attr_timeout = kForeverSeconds,
                                 .entry_timeout = kForeverSeconds};
    if (std::string_view(name) == kDiskName) {
      fuse_reply_entry(call, &entry);
    } else {
      fuse_reply_err(call, ENOENT);
    }
  }

  static void getattr(fuse_req_t call, fuse_ino_t inode, fuse_file_info* /*file*/) {
    const struct stat status = front(call).attributes(inode);
    fuse_reply_attr(call, &status, kForeverSeconds);
  }

  static void readdir(fuse_req_t call, fuse_ino_t /*folder*/, size_t room, off_t position, fuse_file_info* /*file*/) {
    const struct stat status = front(call).attributes(kDiskInode);
    std::array<char, 64> entry{};
    const size_t bytes = fuse_add_direntry(call, entry.data(), entry.size(), kDiskName, &status, 1);
    fuse_reply_buf(call, entry.data(), position == 0 && bytes <= room ? bytes : 0);
  }

  static void read(fuse_req_t call, fuse_ino_t /*inode*/, size_t wanted, off_t offset, fuse_file_info* /*file*/) {
    if (const uint64_t bytes = front(call).within(offset, wanted); bytes > 0) {
      front(call).pass_on(call, Command::kRead, offset, bytes);
    } else {
      fuse_reply_buf(call, nullptr, 0);
    }
  }

  static void write(fuse_req_t call, fuse_ino_t /*inode*/, const char* data, size_t wanted, off_t offset,
                    fuse_file_info* /*file*/) {
    if (const uint64_t bytes = front(call).within(offset, wanted); bytes > 0) {
      std::memcpy(front(call).pass_on(call, Command::kWrite, offset, bytes).data.get(), data, bytes);
    } else {
      fuse_reply_err(call, ENOSPC);
    }
  }

  static void fsync(fuse_req_t call, fuse_ino_t /*inode*/, int /*data_only*/, fuse_file_info* /*file*/) {
    const Export& offer = front(call).offer_;
    if ((offer.flags & kCanFlush) != 0 && !offer.is_read_only()) {
      front(call).pass_on(call, Command::kFlush, 0, 0);
    } else {
      fuse_reply_err(call, 0);
    }
  }

  static void fallocate(fuse_req_t call, fuse_ino_t /*inode*/, int mode, off_t offset, off_t wanted,
                        fuse_file_info* /*file*/) {
    const uint16_t flags = front(call).offer_.flags;
    const bool trim = (mode & FALLOC_FL_PUNCH_HOLE) != 0 && (flags & kCanTrim) != 0;
    const bool zero = (mode & FALLOC_FL_ZERO_RANGE) != 0 && (flags & kCanZero) != 0;
    const uint64_t bytes = front(call).within(offset, wanted);
    if ((!trim && !zero) || bytes > UINT32_MAX) {
      fuse_reply_err(call, EOPNOTSUPP);
    } else if ((mode & FALLOC_FL_KEEP_SIZE) == 0 && bytes < static_cast<uint64_t>(wanted)) {
      fuse_reply_err(call, ENOSPC);
    } else if (bytes == 0) {
      fuse_reply_err(call, 0);
    } else {
      front(call).pass_on(call, trim ? Command::kTrim : Command::kZero, offset, bytes);
    }
  }
};

FuseFront::FuseFront(const std::string& folder, const Export& offer, uint64_t start)
    : offer_(offer), start_(start), session_(nullptr, fuse_session_destroy), message_(std::make_unique<fuse_buf>()) {
  const fuse_lowlevel_ops operations{.init = Operations::init,
                                     .lookup = Operations::lookup,
                                     .getattr = Operations::getattr,
                                     .read = Operations::read,
                                     .write = Operations::write,
                                     .fsync = Operations::fsync,
                                     .readdir = Operations::readdir,
                                     .fallocate = Operations::fallocate};
  fuse_args arguments{};
  fuse_opt_add_arg(&arguments, "logdisk-link");
  fuse_opt_add_arg(&arguments, offer.is_read_only() ? "-osubtype=logdisk-link,ro" : "-osubtype=logdisk-link");
  session_.reset(fuse_session_new(&arguments, &operations, sizeof operations, this));
  fuse_opt_free_args(&arguments);
  // libfuse has printed the cause.
  if (!session_ || fuse_session_mount(session_.get(), folder.c_str()) != 0) {
    throw Error(EIO, "cannot mount a FUSE file system on {}", folder);
  }
  // The kernel can withdraw a request between the poll and the read.
  if (fcntl(descriptor(), F_SETFL, O_NONBLOCK) != 0) throw system_error(errno, "fcntl");
}

FuseFront::~FuseFront() { std::free(message_->mem); }

int FuseFront::descriptor() const {
  return fuse_session_exited(session_.get()) != 0 ? -1 : fuse_session_fd(session_.get());
}

std::optional<Request> FuseFront::take() {
  if (fuse_session_receive_buf(session_.get(), message_.get()) > 0) {
    fuse_session_process_buf(session_.get(), message_.get());
  }
  return std::exchange(taken_, std::nullopt);
}

void FuseFront::reply(const Request& request, int error) {
  auto* call = std::bit_cast<fuse_req_t>(static_cast<uintptr_t>(request.cookie));
  if (error != 0 || !request.has_payload()) {
    fuse_reply_err(call, error);
  } else if (request.command == Command::kRead) {
    fuse_reply_buf(call, request.data.get(), request.bytes);
  } else {
    fuse_reply_write(call, request.bytes);
  }
}

struct stat FuseFront::attributes(uint64_t inode) const {
  struct stat status {};
  status.st_ino = inode;
  status.st_nlink = 1;
  status.st_uid = geteuid();
  status.st_gid = getegid();
  status.st_atime = status.st_mtime = status.st_ctime = mounted_at_;
  status.st_mode = S_IFDIR | S_IRUSR | S_IXUSR;
  if (inode == kDiskInode) {
    status.st_mode = S_IFREG | S_IRUSR | (offer_.is_read_only() ? 0 : S_IWUSR);
    status.st_size = static_cast<off_t>(offer_.bytes);
  }
  return status;
}

uint64_t FuseFront::within(uint64_t offset, uint64_t bytes) const {
  return offset < offer_.bytes ? std::min(bytes, offer_.bytes - offset) : 0;
}

Request& FuseFront::pass_on(fuse_req* call, Command command, uint64_t offset, uint64_t bytes) {
  Request& request = taken_.emplace(Request{command, 0, std::bit_cast<uintptr_t>(call), bytes > 0 ? start_ + offset : 0,
                                            static_cast<uint32_t>(bytes)});
  if (request.has_payload()) request.data.reset(new char[bytes]);
  return request;
}

}  // namespace logdisk::client
