//! Where the fields of netlink's fixed headers are, in bytes, under the kernel's names for the
//! structures. Runs of single bytes at a header's start are taken apart where they are read.

pub(super) mod nlmsghdr {
    pub const LENGTH: usize = 0;
    pub const TYPE: usize = 4;
    pub const FLAGS: usize = 6;
    pub const PORT_ID: usize = 12;
}

pub(super) mod nlattr {
    pub const LENGTH: usize = 0;
    pub const TYPE: usize = 2;
    pub const SIZE: usize = 4;
}

pub(super) mod ifinfomsg {
    pub const FAMILY: usize = 0;
    pub const TYPE: usize = 2;
    pub const INDEX: usize = 4;
    pub const FLAGS: usize = 8;
    pub const SIZE: usize = 16;
}

pub(super) mod ifaddrmsg {
    pub const INDEX: usize = 4;
    pub const SIZE: usize = 8;
}

pub(super) mod rtmsg {
    pub const PROTOCOL: usize = 5;
    pub const FLAGS: usize = 8;
    pub const SIZE: usize = 12;
}

pub(super) mod rtnexthop {
    pub const LENGTH: usize = 0;
    pub const FLAGS: usize = 2;
    pub const HOPS: usize = 3;
    pub const INDEX: usize = 4;
    pub const SIZE: usize = 8;
}

pub(super) mod nhmsg {
    pub const SIZE: usize = 8;
}

pub(super) mod nexthop_grp {
    pub const ID: usize = 0;
    pub const WEIGHT: usize = 4;
    pub const WEIGHT_HIGH: usize = 5;
    pub const SIZE: usize = 8;
}

pub(super) mod ndmsg {
    pub const INDEX: usize = 4;
    pub const STATE: usize = 8;
    pub const FLAGS: usize = 10;
    pub const SIZE: usize = 12;
}

pub(super) mod fib_rule_hdr {
    pub const FLAGS: usize = 8;
    pub const SIZE: usize = 12;
}

pub(super) mod tcmsg {
    pub const INDEX: usize = 4;
    pub const HANDLE: usize = 8;
    pub const SIZE: usize = 20;
}

pub(super) mod netconfmsg {
    pub const SIZE: usize = 4;
}

pub(super) mod nfgenmsg {
    pub const FAMILY: usize = 0;
    pub const SIZE: usize = 4;
}
